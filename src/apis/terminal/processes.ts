import { readdir, readFile } from "node:fs/promises";
import pLimit from "p-limit";
import { pause } from "../../base/async/abort.js";

/** In the environment of all that one call starts, so that a process which leaves its session is still found. */
export const callVariable = "VOLT_CALL_ID";

const graceMs = 1000;
const pollMs = 25;
/** One at a time, a busy node takes seconds to read them all, and that holds up a stop. */
const readsAtOnce = 64;

/** Signals a process, or with a negative id a group. False if there is none. */
export function signal(id: number, name: NodeJS.Signals | number): boolean {
  try {
    return process.kill(id, name);
  } catch {
    return false;
  }
}

/** Ends all that a call has started: by a hang-up, and a moment later by force. */
export async function endProcesses(sessionId: number, callId: string): Promise<void> {
  // The group too, in case the list has missed one of it.
  let left = [-sessionId, ...(await processesOf(sessionId, callId))];
  for (const name of ["SIGHUP", "SIGCONT"] as const) left = left.filter((id) => signal(id, name));
  const startMs = performance.now();
  // One that is root's, or waits for a disk, may never end.
  while (left.length > 0 && performance.now() - startMs < 2 * graceMs) {
    await pause(pollMs);
    left = await processesOf(sessionId, callId);
    if (performance.now() - startMs >= graceMs) for (const id of left) signal(id, "SIGKILL");
  }
  signal(-sessionId, "SIGKILL");
}

/** Only Linux lists them. Elsewhere this is the program's process group. */
async function processesOf(sessionId: number, callId: string): Promise<number[]> {
  if (process.platform !== "linux") return signal(-sessionId, 0) ? [-sessionId] : [];
  const read = (pid: string, name: string): Promise<string> =>
    readFile(`/proc/${pid}/${name}`, "latin1").catch(() => "");
  async function isOfCall(pid: string): Promise<boolean> {
    const stat = await read(pid, "stat");
    // The program's name comes before these, in brackets, and may hold anything.
    const [state, , , session] = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    if (state === "Z" || !Number(session)) return false;
    return Number(session) === sessionId || (await read(pid, "environ")).includes(`${callVariable}=${callId}\0`);
  }
  const pids = (await readdir("/proc").catch(() => [])).filter((name) => /^\d+$/.test(name));
  const matches = await pLimit(readsAtOnce).map(pids, isOfCall);
  return pids.filter((_, index) => matches[index]).map(Number);
}
