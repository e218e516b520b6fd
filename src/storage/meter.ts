import type { Action } from './faults.js';

/** One try of a request to a store or a catalog service. The bytes are those of the bodies. */
export interface MeteredRequest {
  service: 'store' | 'catalog';
  action: Action;
  sentBytes?: number;
  receivedBytes?: number;
}

type Listener = (request: MeteredRequest) => void;

// Every store and catalog of a run is given the run's abort signal. Counting by it covers each sink, and its
// maintenance, without their having to know.
const listeners = new WeakMap<AbortSignal, Listener>();

export function meterRequests(signal: AbortSignal, listener: Listener): void {
  listeners.set(signal, listener);
}

export function countRequest(signal: AbortSignal | undefined, request: MeteredRequest): void {
  if (signal) listeners.get(signal)?.(request);
}
