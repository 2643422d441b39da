// What the commands that move content share: how they are interrupted, and how they report.

import { setMaxListeners } from "node:events";
import { Code, VoltError } from "../../../base/errors.js";
import { bytesText } from "../../../base/text.js";
import type { RetryOptions } from "../../../client/retry-policy.js";
import { countText, emitJson, tell } from "../output.js";
import { withoutField } from "../reword.js";
import { defaultRetrySeconds, type RetryFlag } from "../times.js";
import { Progress } from "./progress.js";
import type { Outcome } from "./transfer.js";

export interface TransferContext extends RetryOptions {
  readonly signal: AbortSignal;
  readonly progress: Progress;
}

const interrupted = new AbortController();
const interrupt = (): void => interrupted.abort(new VoltError(Code.Cancelled, "interrupted"));

/** Turns the first Ctrl-C into an error, so that unfinished work is cleaned up or left resumable. */
export function interruption(): AbortSignal {
  setMaxListeners(0, interrupted.signal);
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.off(signal, interrupt).once(signal, interrupt);
  return interrupted.signal;
}

/** Runs work that shows its progress. */
export async function withTransferContext<T>(
  { retry = defaultRetrySeconds, resumes = true }: RetryFlag & { readonly resumes?: boolean },
  work: (context: TransferContext) => Promise<T>,
): Promise<T> {
  const signal = interruption();
  const progress = new Progress();
  try {
    return await work({ signal, progress, retryMs: 1000 * retry, onRetry: progress.onRetry });
  } catch (error) {
    if (!(error instanceof VoltError)) throw error;
    const mayGoOn = resumes && progress.isMidway && (signal.aborted || error.code === Code.Unavailable);
    throw new VoltError(
      error.code,
      withoutField(error.message) + (mayGoOn ? "; the same command goes on from here" : ""),
    );
  } finally {
    progress.close();
  }
}

/** Says how a transfer went. */
export async function report(
  outcome: Outcome,
  { progress }: TransferContext,
  json: boolean,
  more: { readonly dry_run?: boolean; readonly id?: string; readonly path?: string } = {},
): Promise<void> {
  const { copied, unchanged, deleted } = outcome;
  progress.close();
  if (json) return emitJson({ ...more, ...outcome, content_bytes: progress.movedBytes });
  const counts = [countText(copied, "file"), `${unchanged} unchanged`];
  if (deleted > 0) counts.push(`${deleted} ${more.dry_run ? "to delete" : "deleted"}`);
  tell(
    more.dry_run
      ? `Would copy ${counts.join(", ")}.`
      : `Copied ${counts.join(", ")}; ${bytesText(progress.movedBytes)} of content moved.`,
  );
}

export function requireComplete({ failed }: Pick<Outcome, "failed">): void {
  if (failed > 0) throw new VoltError(Code.Aborted, `${countText(failed, "entry", "entries")} failed, as told above`);
}
