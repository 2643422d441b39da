import { createContext, Script } from "node:vm";
import { systemCode } from "../errors.js";
import { type Limits, overLimit } from "../limits.js";

const script = new Script("work()");
const context = createContext({ work: undefined });

/** Runs synchronous work whose cost a caller controls, and stops it after `maxCheckMs`. It must have no side effects. */
export function runWithTimeout<T>(what: string, limits: Limits, work: () => T): T {
  context.work = work;
  try {
    return script.runInContext(context, { timeout: limits.maxCheckMs }) as T;
  } catch (error) {
    if (systemCode(error) !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error;
    throw overLimit(`${what} takes too long`, limits, "maxCheckMs", "make it simpler");
  } finally {
    context.work = undefined;
  }
}
