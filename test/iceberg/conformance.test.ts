import { pino } from 'pino';
import { beforeAll, describe } from 'vitest';
import { openIcebergFormat } from '../../sinks/iceberg/table-format.js';
import { commitOf, loadedOf } from '../../sinks/iceberg/table/iceberg-table.js';
import { produceSnapshot } from '../../sinks/iceberg/table/snapshot-producer.js';
import { TableFiles } from '../../sinks/iceberg/table/table-files.js';
import { migrate } from '../../src/control/migrate.js';
import { Connections } from '../../src/postgres/connections.js';
import { tableFormatConformance } from '../lake/conformance.js';
import { defer, tempDir } from '../support/cleanup.js';
import { createDatabase } from '../support/postgres.js';

let database: Connections;
let warehouse: string;
beforeAll(async () => {
  database = new Connections({ url: (await createDatabase()).url });
  defer(() => database.close());
  await migrate(database);
  warehouse = tempDir();
});

const open = () => openIcebergFormat({ warehouse }, { database, log: pino({ enabled: false }) });

describe.each([2, 3] as const)('Iceberg v%i', (version) => {
  tableFormatConformance({
    open,
    settings: { format_version: version },
    transactions: true,
    async emptyElsewhere(table) {
      const loaded = loadedOf(table);
      const { updates } = await produceSnapshot(new TableFiles(loaded.store), loaded.metadata, {
        replaceAll: true,
      });
      const format = await open();
      await format.commit(commitOf(loaded, updates)).finally(() => format.close());
    },
  });
});
