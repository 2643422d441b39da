import { Code, failedPrecondition, hasCode, quote, systemCode } from "../../../base/errors.js";
import { conflictEntry, existingCopy } from "./conflict-name.js";
import {
  baseOf,
  type Entry,
  isFile,
  isFolder,
  isOther,
  isSame,
  type Seen,
  type SideName,
  unhashed,
} from "./entries.js";
import { Executor, type ExecutorParts, isFatal } from "./executor.js";
import { type IgnoreRules, ignoreFileName } from "./ignore-rules.js";
import { ignored, type LocalScanner } from "./local-scanner.js";
import { findFolderMoves, type Plan, planFor } from "./plan.js";
import { guardAgainstEmptying } from "./safeguards.js";

export interface ReconcilerParts extends ExecutorParts {
  readonly scanner: LocalScanner;
  readonly rules: IgnoreRules;
  /** As the person wrote them. */
  readonly names: Record<SideName, string>;
  /** An emptied side empties the other. */
  readonly mayEmpty: boolean;
  /** How long after the last local deletion any is passed on. */
  readonly deletionDelayMs: number;
  /** Says something once, however often it is found. */
  notice(text: string): void;
}

/** For paths that keep changing. */
const maxRounds = 12;
const maxFruitlessRounds = 3;

/** One pass: rounds of looking, planning and acting, until the two sides agree or nothing more can be done. */
export class Reconciler {
  /** Deletions are waiting for `deletionDelayMs`. */
  holdsDeletions = false;
  /** Folders whose move has been refused. Their files go one by one. */
  readonly #unmovable = new Set<Entry>();
  /** Entries that failed in a way that another try would not mend. */
  readonly #hopeless = new Set<Entry>();

  constructor(private readonly parts: ReconcilerParts) {}

  /** `isCurrent` says that the node's side has just been listed. */
  async run(isCurrent: boolean): Promise<void> {
    const { entries, state, local, scanner, report, isDryRun } = this.parts;
    for (let round = 1, fruitless = 0; ; round++) {
      await this.#look(isCurrent && round === 1);
      const doneBefore = report.done;
      const hasActed = await this.#act(round < maxRounds && fruitless < maxFruitlessRounds);
      await state.save(local.sync);
      if (!hasActed || isDryRun) return;
      fruitless = report.done > doneBefore ? 0 : fruitless + 1;
      for (const [entry, error] of report.failures) {
        const mayPass =
          hasCode(error, Code.Aborted) ||
          hasCode(error, Code.AlreadyExists) ||
          hasCode(error, Code.NotFound) ||
          systemCode(error) === "ENOENT";
        if (!mayPass) this.#hopeless.add(entry);
        else scanner.note(entry.path);
        // The cause may be a folder above it that has gone.
        if (mayPass && fruitless > 0) scanner.note(entry.path.split("/")[0] as string);
        entries.dirty.add(entry);
      }
    }
  }

  async #look(isCurrent: boolean): Promise<void> {
    const { entries, state, remote, scanner, names } = this.parts;
    if (!isCurrent) state.mark = (await remote.catchUp(state.mark)).mark;
    await scanner.scan();
    // After the scan, so that a folder which goes during it is not taken for empty.
    if (!state.isInPlace)
      throw failedPrecondition(`${quote(names.local)} has been unmounted or has lost its state, so nothing is deleted`);
    for (const entry of entries.dirty) if (entry.intent?.side === "remote") this.#settle(entry);
  }

  /** An intent that its side has carried out is what both sides had. */
  #settle(entry: Entry): void {
    const { intent } = entry;
    if (intent)
      this.parts.state.setBase(
        entry,
        intent.isDone || isSame(entry[intent.side], intent.base) ? intent.base : entry.base,
      );
  }

  /** Returns whether another round is due: something has changed, or has failed for the first time or for a passing reason. */
  async #act(mayAct: boolean): Promise<boolean> {
    const { entries, report, scanner, mayEmpty, names, isDryRun } = this.parts;
    const doneBefore = report.done;
    if (mayAct && !isDryRun && (await this.#moveFolders())) return true;
    await this.#hash();
    for (const entry of entries.dirty) this.#settle(entry);
    if (!mayEmpty) await guardAgainstEmptying(this.parts, names);
    const { dirty } = entries;
    entries.dirty = new Set();
    const plan = planFor(dirty, (entry) => this.#isIgnored(entry));
    this.#record(plan);
    const isDue = ({ entry }: { entry: Entry }): boolean => !this.#isHopeless(entry);
    let steps = plan.steps.filter(isDue);
    // Its rules decide about the rest.
    const rules = steps.find(
      ({ entry, side }) => side === "local" && entry.name === ignoreFileName && entry.depth === 1,
    );
    const waiting = rules && !isDryRun ? steps.filter((step) => step !== rules) : [];
    if (waiting.length > 0 && rules) steps = [rules];
    const conflicts = plan.conflicts.filter((entry) => isDue({ entry }));
    const modes = plan.modes.filter(isDue);
    if (!mayAct) {
      for (const entry of [...conflicts, ...[...steps, ...waiting, ...modes].map((step) => step.entry)])
        if (!report.failures.has(entry))
          report.failures.set(entry, failedPrecondition("it keeps changing; run the sync again"));
      return false;
    }
    for (const entry of conflicts) await this.#setAside(entry);
    const isBusy = performance.now() - scanner.lastRemovalMs < this.parts.deletionDelayMs;
    const held = await new Executor(this.parts).run(steps, modes, isBusy);
    this.holdsDeletions = held.length > 0;
    for (const { entry } of [...steps, ...waiting, ...modes]) entries.dirty.add(entry);
    for (const entry of dirty) if (!entries.dirty.has(entry)) entry.prune();
    return report.done > doneBefore || [...report.failures.keys()].some((entry) => !this.#hopeless.has(entry));
  }

  #isHopeless(entry: Entry | undefined): boolean {
    return (
      this.#hopeless.size > 0 && entry !== undefined && (this.#hopeless.has(entry) || this.#isHopeless(entry.parent))
    );
  }

  #isIgnored(entry: Entry): boolean {
    if (entry.local) return entry.local === ignored;
    return entry.remote !== undefined && this.parts.rules.ignores(entry.name, isFolder(entry.remote), () => entry.path);
  }

  async #hash(): Promise<void> {
    const { entries, local, report, signal } = this.parts;
    for (const entry of entries.dirty) {
      if (entry.local?.version !== unhashed || this.#hopeless.has(entry)) continue;
      try {
        entry.local = await local.hash(entry, entry.local);
      } catch (error) {
        signal.throwIfAborted();
        report.failures.set(entry, error);
      }
    }
  }

  /** Notes where the two sides agree, and says what is left alone. */
  #record({ agreed, leftAlone }: Plan): void {
    const { state, report, notice } = this.parts;
    for (const entry of agreed) {
      const { local, remote, base } = entry;
      report.failures.delete(entry);
      const isKnown =
        isSame(base, local) &&
        base?.stamp === local?.stamp &&
        base?.mode === local?.mode &&
        base?.remoteMode === remote?.mode &&
        base?.remoteStamp === remote?.stamp;
      if (!isKnown) state.setBase(entry, local && remote && baseOf(local, remote));
      entry.local = entry.base;
    }
    for (const entry of leftAlone) {
      // If it is ever synced again, what has happened to it meanwhile is not known.
      if (this.#isIgnored(entry)) state.forget(entry, (each) => each.base !== undefined);
      else if (isOther(entry.local) || isOther(entry.remote)) {
        const isLocal = isOther(entry.local);
        const reason = `${isLocal ? "it" : "on the node it"} ${(isLocal ? entry.local : entry.remote)?.version.slice("other:".length)}`;
        const blocksFile = [entry.local, entry.remote].some((seen) => seen && !isOther(seen));
        if (blocksFile || /cannot be read|UTF-8/.test(reason)) this.#giveUp(entry, failedPrecondition(reason));
        else notice(`Skipped ${quote(entry.path)}: ${reason}`);
      }
    }
  }

  #giveUp(entry: Entry, error: unknown): void {
    this.#hopeless.add(entry);
    this.parts.report.failures.set(entry, error);
  }

  /** The local side gets another name. The next round then fetches the node's, and sends that. */
  async #setAside(entry: Entry): Promise<void> {
    const { entries, local, scanner, report, bases, isDryRun } = this.parts;
    const copy = existingCopy(entry) ?? conflictEntry(entry);
    try {
      if (!isDryRun) entries.set(copy, "local", local.move(entry, entry.local as Seen, copy));
    } catch (error) {
      return void report.failures.set(entry, error);
    }
    report.failures.delete(entry);
    if (isFile(copy.local)) bases.set(entry, copy);
    for (const each of entry.subtree()) entries.dirty.add(each);
    for (const { path } of [entry, copy]) scanner.note(path);
    await report.conflict(entry, copy);
  }

  /** A folder that is renamed as a whole keeps its shares on the node, and its ignored files here. */
  async #moveFolders(): Promise<boolean> {
    const { entries, state, local, remote, scanner, report } = this.parts;
    const moves = findFolderMoves(entries.dirty).filter(
      ({ from, to }) => !this.#unmovable.has(from) && !this.#isIgnored(to) && !this.#isBelowOther(to),
    );
    const made: typeof moves = [];
    for (const move of moves) {
      const { side, from, to } = move;
      try {
        if (side === "local") local.move(from, from.local as Seen, to);
        else {
          const [error] = await remote.change([
            { path: from.path, ifVersion: "folder", action: { case: "moveTo", value: to.path } },
          ]);
          if (error) throw error;
        }
        made.push(move);
      } catch (error) {
        if (isFatal(error)) throw error;
        this.#unmovable.add(from);
      }
    }
    if (made.length === 0) return false;
    // The state may claim nothing that its mark does not cover.
    state.mark = (await remote.catchUp(state.mark)).mark;
    for (const { side, from, to } of made) {
      for (const entry of [...from.subtree()]) {
        const successor = to.at(entry.path.slice(from.path.length + 1));
        state.setBase(successor, entry.base);
        state.setBase(entry, undefined);
        entries.dirty.add(entry).add(successor);
      }
      for (const { path } of [from, to]) scanner.note(path);
      await report.did("move", side, to, from);
    }
    return true;
  }

  #isBelowOther({ parent }: Entry): boolean {
    return (
      parent?.parent !== undefined &&
      (isOther(parent.local) || isOther(parent.remote) || this.#isIgnored(parent) || this.#isBelowOther(parent))
    );
  }
}
