import type { Access } from './access.js';
import type { Bucket } from './bucket.js';
import type { StoreHooks } from './hooks.js';
import type { Location } from './location.js';

type Clients = Map<string, Promise<Bucket>>;

const MAX_CLIENTS = 256;

/** Shared by all stores, so that 200 tables ask the default credential chain once. */
const shared: Clients = new Map();

const nameOf = (location: Location, access: Access) =>
  JSON.stringify([location.provider, location.authority, access.settings]);

/**
 * Loads an SDK on first use, and caches the clients that were used last. They own no sockets, so need no
 * closing.
 */
export class Buckets {
  /** A signer belongs to one table, and so does a client that uses it. */
  private readonly signed: Clients = new Map();

  constructor(private readonly sign: StoreHooks['sign']) {}

  get(location: Location, access: Access): Promise<Bucket> {
    const clients = this.clientsOf(access);
    const name = nameOf(location, access);
    const bucket = clients.get(name) ?? this.connect(location, access);
    clients.delete(name);
    clients.set(name, bucket);
    if (clients.size > MAX_CLIENTS) clients.delete(clients.keys().next().value!);
    return bucket;
  }

  forget(location: Location, access: Access): void {
    this.clientsOf(access).delete(nameOf(location, access));
  }

  close(): void {
    this.signed.clear();
  }

  private clientsOf(access: Access): Clients {
    return access.remoteSigning && this.sign ? this.signed : shared;
  }

  private async connect({ provider, authority }: Location, access: Access): Promise<Bucket> {
    if (provider === 'gcs') return (await import('./gcs.js')).gcsBucket(authority, access.settings);
    if (provider === 'azure') return (await import('./azure.js')).azureBucket(authority, access.settings);
    const sign = access.remoteSigning ? this.sign : undefined;
    return (await import('./s3.js')).s3Bucket(authority, access.settings, sign);
  }
}
