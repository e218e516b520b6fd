import pg, { type Client, type Connection } from 'pg';

const QUERY = 0x51;

/** Runs a statement that is already in the session's encoding. The driver itself sends only UTF-8. */
export function queryBytes(client: Client, statement: Buffer): Promise<void> {
  const message = Buffer.alloc(1 + 4 + statement.length + 1);
  message[0] = QUERY;
  message.writeInt32BE(message.length - 1, 1);
  statement.copy(message, 5);
  return new Promise((resolve, reject) => {
    const query = new pg.Query('');
    query.submit = (connection: Connection) => void connection.stream.write(message);
    client.query(query.on('error', reject).on('end', () => resolve()));
  });
}
