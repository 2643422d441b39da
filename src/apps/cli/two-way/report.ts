import { Code, hasCode, messageOf, quote } from "../../../base/errors.js";
import { bytesText } from "../../../base/text.js";
import { explain } from "../local-files.js";
import { countText, emitJson, emitLine, tell } from "../output.js";
import { withoutField } from "../reword.js";
import { Progress } from "../transfer/progress.js";
import { type Entry, isFolder, type SideName } from "./entries.js";

export type Action = "copy" | "mkdir" | "link" | "touch" | "move" | "delete";

export interface ReportOptions {
  readonly json: boolean;
  readonly dryRun?: boolean | undefined;
  readonly verbose?: boolean | undefined;
}

const maxNamedRefusals = 3;

/** What one pass has done, over all its rounds. */
export class Report {
  readonly progress = new Progress();
  /** The entries whose last try failed. */
  readonly failures = new Map<Entry, unknown>();
  readonly #counts = { sent: 0, received: 0, moved: 0, deleted: 0, conflicts: 0 };
  /** How many steps have succeeded. */
  done = 0;

  constructor(private readonly options: ReportOptions) {}

  /** `side` is the one that was changed. */
  async did(action: Action, side: SideName, entry: Entry, from?: Entry): Promise<void> {
    const { json, dryRun, verbose } = this.options;
    this.done++;
    this.failures.delete(entry);
    if (action === "copy" || action === "link") this.#counts[side === "remote" ? "sent" : "received"]++;
    if (action === "move") this.#counts.moved++;
    if (action === "delete") this.#counts.deleted++;
    if (!dryRun && !verbose) return;
    const where = side === "remote" ? "node" : "local";
    if (json) return emitJson({ action, path: entry.path, on: where, from: from?.path });
    await emitLine(`${action.padEnd(9)}${where.padEnd(6)}${from ? `${from.path} -> ` : ""}${entry.path}`);
  }

  async conflict(entry: Entry, copy: Entry): Promise<void> {
    const { json, dryRun } = this.options;
    this.done++;
    this.#counts.conflicts++;
    if (json && (dryRun || this.options.verbose))
      await emitJson({ action: "conflict", path: entry.path, copy: copy.path });
    else if (dryRun) await emitLine(`${"conflict".padEnd(15)}${entry.path} -> ${copy.path}`);
    const kind = isFolder(copy.local) ? "folder" : "version";
    if (!dryRun)
      this.progress.tell(
        `Conflict: ${quote(entry.path)} has changed on both sides. This machine's ${kind} is now ${quote(copy.path)}.`,
      );
  }

  /** A line for each failure. Refusals come by the hundred to a guest who may only read, so they share one. */
  problems(): string[] {
    const all = [...this.failures];
    const refused = all.filter(([, error]) => hasCode(error, Code.PermissionDenied));
    const lines = all
      .filter(([, error]) => !hasCode(error, Code.PermissionDenied))
      .map(([{ path }, error]) => `voltmesh: ${quote(path)}: ${causeOf(error)}`);
    if (refused.length === 0) return lines;
    const names =
      refused
        .slice(0, maxNamedRefusals)
        .map(([{ path }]) => quote(path))
        .join(", ") + (refused.length > maxNamedRefusals ? ", …" : "");
    const lacked = new Set(refused.flatMap(([, error]) => /you lack (\S+)/.exec(messageOf(error))?.[1] ?? []));
    const why = lacked.size > 0 ? `you lack ${[...lacked].join(" and ")}` : causeOf(refused[0]?.[1]);
    return [
      ...lines,
      `voltmesh: the node refuses ${countText(refused.length, "change")} (${names}), which only this machine has: ${why}`,
    ];
  }

  /** `files` is how many are in step. */
  async summarize(files: number | undefined): Promise<void> {
    const { json, dryRun } = this.options;
    const { sent, received, moved, deleted, conflicts } = this.#counts;
    const copied = sent + received;
    const unchanged = files === undefined ? undefined : Math.max(0, files - (dryRun ? 0 : copied));
    const { movedBytes } = this.progress;
    if (json)
      return emitJson({
        dry_run: dryRun,
        copied,
        unchanged,
        failed: this.failures.size,
        ...this.#counts,
        content_bytes: movedBytes,
      });
    const more = [
      moved > 0 && `${moved} moved`,
      deleted > 0 && `${deleted} deleted`,
      conflicts > 0 && countText(conflicts, "conflict"),
      unchanged !== undefined && `${unchanged} unchanged`,
    ];
    const rest = more
      .filter(Boolean)
      .map((text) => `, ${text}`)
      .join("");
    tell(
      dryRun
        ? `Would send ${countText(sent, "file")} and receive ${received}${rest}.`
        : `Sent ${countText(sent, "file")} and received ${received}${rest}; ${bytesText(movedBytes)} of content moved.`,
    );
  }
}

/** Node.js's own message would name a temporary file. */
function causeOf(error: unknown): string {
  try {
    return explain("use", "it")(error);
  } catch (reworded) {
    return withoutField(messageOf(reworded)).replace(/^cannot use it: /, "");
  }
}
