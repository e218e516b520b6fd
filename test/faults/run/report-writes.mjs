// Preloaded into a relay with `--import`. It prints the first write to S3, to the REST catalog and to the warehouse
// on disk. It watches Node's own modules, so no path through the product escapes it.
import { subscribe } from 'node:diagnostics_channel';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

const { warehouse, ports } = JSON.parse(process.env.FAULT_LAKE);
const reported = new Set();

function report(target, write) {
  if (!target || reported.has(target)) return;
  reported.add(target);
  fs.writeSync(2, `${JSON.stringify({ time: new Date(), msg: 'First write', target, write })}\n`);
}

function onRequest(method, host, path) {
  if (method !== 'GET' && method !== 'HEAD') report(ports[host.split(':').at(-1)], `${method} ${path}`);
}
subscribe('http.client.request.start', ({ request }) =>
  onRequest(request.method, String(request.getHeader('host')), request.path),
);
subscribe('undici:request:create', ({ request }) =>
  onRequest(request.method, String(request.origin), request.path),
);

/** For each function that changes files, the arguments that name those files. */
const CHANGED = {
  ...Object.fromEntries(
    ['appendFile', 'createWriteStream', 'mkdir', 'rm', 'rmdir', 'truncate', 'unlink', 'writeFile'].map(
      (name) => [name, ([path]) => [path]],
    ),
  ),
  ...Object.fromEntries(['copyFile', 'cp', 'link', 'symlink'].map((name) => [name, ([, to]) => [to]])),
  rename: ([from, to]) => [from, to],
  open: ([path, flags]) => (/[wa+]/.test(typeof flags === 'string' ? flags : 'r') ? [path] : []),
};

for (const [name, changedBy] of Object.entries(CHANGED)) {
  for (const [module, key] of [
    [fs, name],
    [fs, `${name}Sync`],
    [fs.promises, name],
  ]) {
    if (!module[key]) continue;
    module[key] = new Proxy(module[key], {
      apply(original, self, args) {
        const path = changedBy(args).find((each) => String(each).includes(warehouse));
        if (path) report('disk', `${name} ${path}`);
        return Reflect.apply(original, self, args);
      },
    });
  }
}
syncBuiltinESMExports();
