export interface TableId {
  namespace: string[];
  name: string;
}

/** `analytics.orders`, for people. */
export function displayName(id: TableId): string {
  return [...id.namespace, id.name].join('.');
}

/** Tells tables apart where `displayName` cannot, since names may hold dots. */
export function tableKey(id: TableId): string {
  return JSON.stringify([...id.namespace, id.name]);
}
