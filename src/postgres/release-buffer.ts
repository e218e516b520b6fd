import { MessageChannel } from 'node:worker_threads';

const { port1: nowhere } = new MessageChannel();
nowhere.close();

/**
 * Frees a socket's chunk at once, which leaves it empty. Otherwise V8 runs a full garbage collection for every
 * 30 MB or so of chunks, which costs as much as reading their rows. On Node 20, the only way to free a buffer
 * is to transfer it to a closed port.
 */
export function releaseBuffer({ buffer, byteLength }: Buffer): void {
  if (buffer instanceof ArrayBuffer && buffer.byteLength === byteLength) nowhere.postMessage(null, [buffer]);
}
