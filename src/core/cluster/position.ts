import { jsonTable } from "../store/table.js";
import type { JournalPosition } from "./ledger.js";

/** Under "": the pool that the store is a copy of, and how far. A single node has none. */
export const positions = jsonTable<{ readonly poolName: string; readonly place: JournalPosition }>("pool", {
  cached: true,
});
