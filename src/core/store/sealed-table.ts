import { seal, unseal } from "../../base/crypto/sealed.js";
import { Code, VoltError } from "../../base/errors.js";
import type { Table } from "./table.js";

/** A table of JSON whose values are encrypted on disk. Its keys are not. */
export function sealedTable<V>(name: string, key: Uint8Array): Table<V> {
  return {
    prefix: `!${name}!`,
    cached: false,
    encode: (value) => seal(key, JSON.stringify(value), name),
    decode(bytes) {
      const json = unseal(key, bytes, name);
      if (!json)
        throw new VoltError(Code.DataLoss, `a record in the store's ${name} is damaged; restore it from a backup`);
      return JSON.parse(json.toString()) as V;
    },
  };
}
