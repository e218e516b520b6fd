/** Maps every spelling of a secret to what is shown in its place. */
const replacements = new Map<string, string>();

const MOST_REMEMBERED = 4000;
const HIDDEN = '[redacted]';

/**
 * Secrets like these are not hidden. Hiding `postgres` or `1000` wherever it occurs would garble every message,
 * and the gaps would give the secret away.
 */
const ORDINARY_TEXT = /^(.{0,3}|[a-z]{1,8}|\d{1,7})$/s;

const URL_PASSWORD = /(\b[a-z][a-z0-9+.-]{0,20}:\/\/[^\s:/@"]*:)[^\s/"]+@/gi;
const SECRET_PARAMETER = /([?&](?:password|sig|token|x-amz-signature|x-amz-security-token)=)[^\s&"\\]+/gi;

/** From now on the value is kept out of logs, errors and status rows. */
export function rememberSecret(value: string, shownAs = HIDDEN): void {
  if (ORDINARY_TEXT.test(value)) return;
  const label = shownAs.replace(/["\\]/g, '');
  const spellings = [value, JSON.stringify(value).slice(1, -1), encodeURIComponent(value)];
  for (const spelling of spellings) {
    replacements.delete(spelling);
    replacements.set(spelling, label);
  }
  // Short-lived credentials keep coming, so those that were not seen for longest are forgotten.
  for (const oldest of replacements.keys()) {
    if (replacements.size <= MOST_REMEMBERED) break;
    replacements.delete(oldest);
  }
}

export function redact(text: string): string {
  const found = [...replacements].filter(([secret]) => text.includes(secret));
  return found
    .sort(([a], [b]) => b.length - a.length)
    .reduce((rest, [secret, label]) => rest.replaceAll(secret, () => label), text)
    .replace(URL_PASSWORD, `$1${HIDDEN}@`)
    .replace(SECRET_PARAMETER, `$1${HIDDEN}`);
}
