import { Code, messageOf, systemCode, toVoltError, VoltError } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { damageTexts } from "../sqlite.js";

export const databaseFull = "the database has no room to grow";
const maxMessageChars = 500;

/** The library gives SQLite's code for only some errors, so they are told by SQLite's own texts. */
export function errorFrom(thrown: unknown, limits: Limits): VoltError {
  if (systemCode(thrown) !== "ERR_SQLITE_ERROR") return toVoltError(thrown);
  const message = messageOf(thrown).slice(0, maxMessageChars);
  if (/^database or disk is full/.test(message)) return new VoltError(Code.ResourceExhausted, databaseFull);
  if (/^string or blob too big/.test(message)) return overLimit("a value is too large", limits, "maxSqlRowBytes");
  if (/^out of memory/.test(message))
    return overLimit("the statement needs too much memory", limits, "maxSqlMemoryBytes");
  if (damageTexts.test(message))
    return new VoltError(Code.DataLoss, `the database is damaged (${message}); restore it from a backup`);
  if (/^(disk I\/O error|(Failed|unable) to open database|database is locked)/.test(message))
    return new VoltError(Code.Unavailable, `the node cannot use the database's file: ${message.split(":")[0]}`);
  if (/^UNIQUE constraint failed/.test(message)) return new VoltError(Code.AlreadyExists, message);
  return new VoltError(/constraint failed/.test(message) ? Code.FailedPrecondition : Code.InvalidArgument, message);
}
