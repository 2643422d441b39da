import { open, writeFile } from "node:fs/promises";
import { Code, messageOf, unavailable, VoltError } from "../../base/errors.js";
import { busyTimeoutMs, type Connection, damageTexts, loadSqlite } from "./sqlite.js";

/**
 * A database as it is at one moment, held by a read transaction in the node's own process. That process must not open
 * the file in any other way, since closing any descriptor of a file drops all of a process's locks on it.
 */
export class Snapshot {
  private constructor(private readonly connection: Connection) {}

  static async of(path: string): Promise<Snapshot> {
    const { DatabaseSync } = await loadSqlite();
    const connection = new DatabaseSync(path, { timeout: busyTimeoutMs });
    try {
      connection.exec("BEGIN; PRAGMA schema_version");
    } catch (error) {
      connection.close();
      if (!damageTexts.test(messageOf(error)))
        throw unavailable(`the node cannot use a database's file: ${messageOf(error)}; try again`);
      throw new VoltError(
        Code.DataLoss,
        `a database cannot be read (${messageOf(error)}); \`voltmesh check\` tells which`,
      );
    }
    return new Snapshot(connection);
  }

  /** Copies its pages to a new file, off the event loop, and syncs that. */
  async writeTo(path: string): Promise<void> {
    const { backup } = await loadSqlite();
    await writeFile(path, "", { flag: "a", mode: 0o600 });
    await backup(this.connection, path, { rate: -1 });
    const handle = await open(path, "r+");
    await handle.sync().finally(() => handle.close());
  }

  close(): void {
    if (this.connection.isOpen) this.connection.close();
  }
}
