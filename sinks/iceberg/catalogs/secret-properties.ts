import { rememberSecret } from '../../../src/redaction.js';
import type { Properties } from './config.js';

const SECRET_NAMES = [
  /secret|password|^credential$/i,
  /(^|[.-])token$/i,
  /(account|sse)[.-]key$/i,
  // The name of an Azure property may end in the name of a storage account.
  /^adls\.(sas-token|connection-string)(\.|$)/i,
  /^header\..*(auth|key|token)/i,
];

/** Keeps the secrets among a user's or a catalog's properties out of logs and errors. */
export function rememberSecretsIn(properties: Properties): void {
  for (const [name, value] of Object.entries(properties)) {
    // Azure's connection string may be a plain address, which errors must be able to name.
    if (SECRET_NAMES.some((secret) => secret.test(name)) && !/^https?:[^?@]*$/.test(value))
      rememberSecret(value);
  }
}
