import { getHeapStatistics, setFlagsFromString } from "node:v8";

const MiB = 2 ** 20;
const blockBytes = MiB / 8;
const transferBytes = 16 * MiB;
const headroomBytes = 96 * MiB;
const quietMs = 2000;

let spentBytes = 0;
let restoring: NodeJS.Timeout | undefined;

/**
 * Counts a block that a transfer will soon drop. V8 lets 32 MiB of those pile up, and counts them as heap. A small heap
 * then gets one full collection after another, which halves the transfer's speed, so it gets more room meanwhile.
 */
export function noteSpentBuffer(bytes: number, minBytes = blockBytes): void {
  if (bytes >= minBytes) spentBytes += bytes;
  if (spentBytes < transferBytes) return;
  spentBytes = 0;
  if (restoring) return void restoring.refresh();
  const heapBytes = getHeapStatistics().used_heap_size;
  if (heapBytes > headroomBytes) return;
  setFlagsFromString(`--heap-growing-percent=${Math.ceil((100 * headroomBytes) / heapBytes)}`);
  restoring = setTimeout(() => {
    setFlagsFromString("--heap-growing-percent=0");
    restoring = undefined;
  }, quietMs).unref();
}
