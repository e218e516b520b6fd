/** How long a pipeline may make no progress before the run fails. */
export const PATIENCE = { timeoutMs: 300_000 };
