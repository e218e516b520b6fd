/** Settings under Iceberg's names, such as `s3.access-key-id`, `gcs.oauth2.token` or `adls.sas-token.<host>`. */
export type FileIoProperties = Record<string, string>;

/** How a catalog vends access to a store. The pipeline's own `s3_*`, `gcs_*` and `azure_*` keys win over it. */
export interface StoreHooks {
  /** The properties that hold for a file now. Asked before every request, so it must be cheap. */
  properties?(url: string): FileIoProperties;
  /** Fetches new credentials for `properties` to return. Called shortly before they expire, and when refused. */
  renew?(url: string): Promise<void>;
  /** Signs an S3 request. Used while the properties have `s3.remote-signing-enabled`. */
  sign?(request: UnsignedRequest): Promise<SignedRequest>;
  /** Abandons every transfer. */
  signal?: AbortSignal;
}

export interface SignedRequest {
  uri: string;
  headers: Record<string, string[]>;
}

/** The body of a call to a REST catalog's signer, as it is to be sent. */
export interface UnsignedRequest extends SignedRequest {
  region: string;
  method: string;
}
