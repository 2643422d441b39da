import { destination, type Logger, pino } from "pino";
import { tell } from "./output.js";

/** The node's log, on stderr: JSON lines for a program, plain lines for a person. */
export function stderrLog(json: boolean): Logger {
  const options = {
    base: null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (level: string) => ({ level }) },
  };
  return pino(options, json ? destination({ fd: process.stderr.fd, sync: true }) : { write: writePlainly });
}

function writePlainly(line: string): void {
  const { time, level, msg, ...fields } = JSON.parse(line) as Record<string, unknown>;
  const details = Object.entries(fields).map(([name, value]) => `${name}=${JSON.stringify(value)}`);
  tell([time, level, msg, ...details].join(" "));
}
