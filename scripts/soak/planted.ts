// A node with a fault planted in it, which the checks must find: `planted.js PLANT serve --data DIR --via FILE`.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { startNode } from "voltmesh/node";
import { Database } from "#built/core/store/database.js";
import { Store } from "#built/core/store/store.js";
import { Transaction } from "#built/core/store/transaction.js";

const plants: Record<string, () => void> = {
  "acknowledges before the commit"() {
    const { write } = Store.prototype;
    const { commit } = Database.prototype;
    Store.prototype.write = function <T>(change: (tx: Transaction) => T | Promise<T>): Promise<T> {
      return new Promise((resolve, reject) => write.call(this, async (tx) => resolve(await change(tx))).catch(reject));
    };
    Database.prototype.commit = async function (batch) {
      await sleep(30);
      return commit.call(this, batch);
    };
  },

  "does not sync its store"() {
    const { commit } = Database.prototype;
    Database.prototype.commit = function (batch) {
      const write = batch.write.bind(batch);
      return commit.call(this, Object.assign(batch, { write: () => write({ sync: false }) }));
    };
  },

  "forgets changes"() {
    const { put } = Transaction.prototype;
    Transaction.prototype.put = function (table, key, value) {
      const isChange = /^!(resources|wire-logs)!/.test(table.prefix) && this.get(table, key);
      if ((isChange || table.prefix === "!document-updates!") && Math.random() < 0.3) return;
      const unrevoked =
        table.prefix === "!rules!" && JSON.parse(JSON.stringify(value).replaceAll('"deny"', '"permit"'));
      put.call(this, table, key, unrevoked || value);
    };
  },
};

const flag = (name: string): string => process.argv[process.argv.indexOf(name) + 1] ?? "";
const node = await startNode({
  dataDir: flag("--data"),
  challengeCode: flag("--challenge"),
  via: process.argv.includes("--via") ? [JSON.parse(readFileSync(flag("--via"), "utf8"))] : [],
});
plants[process.argv[2] ?? ""]?.();
console.log(JSON.stringify({ address: node.volt.address }));
process.once("SIGTERM", () => void node.close());
