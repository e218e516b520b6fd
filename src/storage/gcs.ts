import { pipeline } from 'node:stream/promises';
import { Storage, type StorageOptions } from '@google-cloud/storage';
import { OAuth2Client } from 'google-auth-library';
import { z } from 'zod';
import { TidebergError } from '../errors.js';
import type { Bucket } from './bucket.js';
import type { StoreConfig } from './config.js';
import { requireProof } from './faults.js';

/** Smaller objects go in one request rather than two. */
const RESUMABLE_FROM_BYTES = 8 * 1024 * 1024;

// Only these fields pass: other kinds of Google credentials can name files to read and programs to run.
const serviceAccountKey = z.object({ client_email: z.string(), private_key: z.string() });

function credentialsOf({ gcs_credentials, gcs_token }: StoreConfig): StorageOptions | undefined {
  if (gcs_token) {
    const authClient = new OAuth2Client();
    authClient.setCredentials({ access_token: gcs_token });
    return { authClient };
  }
  if (!gcs_credentials) return undefined;
  try {
    return { credentials: serviceAccountKey.parse(JSON.parse(gcs_credentials)) };
  } catch {
    throw new TidebergError('config', "gcs_credentials is not a service account's JSON key", {
      remedy:
        'Give its text, as in "${file:/run/secrets/gcs.json}". For other kinds of credentials, set GOOGLE_APPLICATION_CREDENTIALS for the relay.',
    });
  }
}

function connect(settings: StoreConfig): Storage {
  const endpoint = settings.gcs_endpoint ?? process.env.STORAGE_EMULATOR_HOST;
  const apiEndpoint = endpoint?.replace(/\/(storage\/v1\/?)?$/, '').replace(/^(?!https?:\/\/)/i, 'http://');
  const credentials = credentialsOf(settings);
  const storage = new Storage({
    apiEndpoint,
    ...credentials,
    // The relay's own Google identity is never shown to a host that a config names.
    useAuthWithCustomEndpoint:
      credentials !== undefined || /^https:\/\/[\w.-]+\.googleapis\.com$/.test(apiEndpoint ?? ''),
    // Objects need no project, but without one the SDK goes looking for it.
    projectId: settings.gcs_project_id ?? '-',
    retryOptions: { autoRetry: false, maxRetries: 0 },
  });
  // The SDK takes STORAGE_EMULATOR_HOST for the whole base URL, unlike Google's others.
  storage.baseUrl = `${storage.apiEndpoint}/storage/v1`;
  return storage;
}

export function gcsBucket(name: string, settings: StoreConfig): Bucket {
  const storage = connect(settings);
  const bucket = storage.bucket(name);
  const isAnonymous = storage.customEndpoint && !storage.useAuthWithCustomEndpoint;
  return {
    // This uses the SDK's credentials but not its read stream, which hangs when a connection breaks half way.
    async get(key, range, signal) {
      const url = `${storage.baseUrl}/b/${name}/o/${encodeURIComponent(key)}?alt=media`;
      const headers = isAnonymous ? {} : await storage.authClient.getRequestHeaders(url);
      if (range) headers.Range = `bytes=${range.offset}-${range.offset + range.length - 1}`;
      const answer = await fetch(url, { headers, signal }).catch((error: Error) => {
        // Its own message is only "fetch failed".
        throw error.cause instanceof Error ? error.cause : error;
      });
      if (!answer.ok) {
        const said = (await answer.text()).replace(/\s+/g, ' ');
        throw Object.assign(new Error(said), { status: answer.status, response: answer });
      }
      requireProof(answer.headers.has('x-goog-generation') && answer.body, 'a generation');
      return answer.body!;
    },
    async put(key, body, signal) {
      const file = bucket.file(key);
      const upload = file.createWriteStream({
        resumable: body.bytes >= RESUMABLE_FROM_BYTES,
        // The service checks the hash. The SDK's own check would delete the object on a mismatch.
        validation: false,
        metadata: { md5Hash: body.md5, contentType: 'application/octet-stream' },
      });
      await pipeline(body.stream(), upload, { signal });
      requireProof(file.metadata.generation, 'a generation');
    },
    async delete(key) {
      await bucket.file(key).delete();
    },
    async list(prefix, pageToken) {
      const [files, next, reply] = await bucket.getFiles({
        prefix,
        pageToken,
        autoPaginate: false,
        maxResults: 1000,
      });
      requireProof(
        (reply as { kind?: string } | undefined)?.kind === 'storage#objects',
        'the kind of a listing',
      );
      return {
        objects: files.map(({ name: key, metadata }) => ({
          key,
          bytes: Number(metadata.size ?? 0),
          modifiedAt: new Date(metadata.updated!),
        })),
        next: (next as { pageToken?: string } | null)?.pageToken,
      };
    },
  };
}
