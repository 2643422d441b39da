import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import * as Y from "yjs";
import { Code, failedPrecondition, quote, VoltError } from "../../../base/errors.js";
import { type Changes, patchAt } from "../../../base/json/patches.js";
import type { JsonPaths } from "../../../base/json/paths.js";
import type { JsonSchemas } from "../../../base/json/schemas.js";
import { type Location, parseExactly, pathOf, sameJson } from "../../../base/json/values.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { hasContent, rootKind, rootNames } from "../../../base/yjs/reading.js";
import { rootNotes } from "../../../base/yjs/root-notes.js";
import { noteRoot, planWrite, type Write } from "../../../base/yjs/writing.js";
import { DeclaredSchemas } from "./declared-schemas.js";
import { failureOf, SchemaError } from "./failures.js";
import { applyUpdate, findGap } from "./gaps.js";
import { JsonView, readBranch, requireRoom } from "./json-view.js";
import { MemoryBudget } from "./memory-budget.js";
import type { Edit, Effect, Events, Expected, Missing, Outcome, Query, Root } from "./messages.js";
import { badUpdate, checkStateVector, checkUpdate, memoryOf, updateBackTo, waitingIn } from "./updates.js";
import { bytesOf, eventsAround, type Matches } from "./watching.js";

/** What all the replicas of a thread share. */
export interface Tools {
  readonly paths: JsonPaths;
  readonly schemas: JsonSchemas;
  readonly limits: Limits;
}

/** The JSON view is dropped after this many edits that did not use it, since edits are cheaper without one. */
const maxEditsWithoutView = 64;

/** One document in memory. It knows no store and no stream: its OpenDocument decides what is kept. */
export class Replica {
  readonly #doc = new Y.Doc();
  #declared: DeclaredSchemas;
  #view: JsonView | undefined;
  #editsSinceUse = 0;
  /** Whether the current edit has changed the document. */
  #touched = false;

  constructor(
    private readonly tools: Tools,
    private readonly budget = new MemoryBudget(tools.limits),
  ) {
    this.#declared = new DeclaredSchemas(tools.limits);
    // Yjs would tidy a text's formatting with an edit of its own, which is in no update. Editors do that.
    this.#doc.on("afterTransaction", (transaction) => {
      transaction._needFormattingCleanup = false;
    });
  }

  /** Must be called first. */
  async load(updates: readonly Uint8Array[], roots: readonly Root[]): Promise<void> {
    const bytes = memoryOf(updates);
    if (bytes > 0 && !this.budget.isEmpty) this.budget.requireRoom(bytes);
    this.budget.add(this, bytes);
    this.#declared = await DeclaredSchemas.of(roots, this.tools.schemas, this.tools.limits);
    // A transaction each, as they came. In one, deletions could add up to more than Yjs's recursion takes.
    for (const update of updates) applyUpdate(this.#doc, update);
  }

  /** With `check`, refuses roots that the content does not fit. */
  async declare(roots: readonly Root[], check: boolean, watched: readonly string[]): Promise<Events> {
    const { schemas, limits } = this.tools;
    const next = await DeclaredSchemas.of(roots, schemas, limits);
    if (check) this.#requireFit(next);
    const look = (path: string, allowed: Limits): Matches => this.#useView().matches(path, allowed);
    return eventsAround(watched, limits, look, () => {
      this.#declared = next;
      this.#view = undefined;
    });
  }

  /** Stops at the first edit that is refused, or once there is much to tell the watchers. */
  apply(edits: readonly Edit[], watched: readonly string[]): Outcome {
    const effects: Effect[] = [];
    let eventBytes = 0;
    for (const edit of edits) {
      this.#touched = false;
      try {
        const effect = this.#edit(edit, watched);
        effects.push(effect);
        for (const events of effect.events.values()) eventBytes += bytesOf(events);
        if (eventBytes > this.tools.limits.maxUnsavedDocumentBytes) break;
      } catch (error) {
        return { effects, refusal: failureOf(error), spoiled: this.#touched };
      }
    }
    return { effects };
  }

  read(query: Query): [path: string, json: string][] {
    const { paths, limits } = this.tools;
    const branch = this.#view ? undefined : readBranch(this.#doc, this.#declared.kinds, paths, limits, query);
    return branch ?? this.#useView().read(query);
  }

  /** Refuses an invalid path. With `wanted`, returns each path's current matches as additions. */
  present(watched: readonly string[], wanted: boolean): Events {
    for (const path of watched) this.tools.paths.compile(path, "start.path");
    const events: Events = new Map();
    if (!wanted) return events;
    const { limits } = this.tools;
    this.#useView();
    const deadlineMs = performance.now() + limits.maxCheckMs;
    let bytes = 0;
    for (const path of watched) {
      if (performance.now() > deadlineMs) throw overLimit("the paths take too long", limits, "maxCheckMs");
      const added = this.read({ path, at: "" }).map(([match, value]) => ({ path: match, value, previous: "" }));
      events.set(path, added);
      bytes += bytesOf(added);
      requireRoom(bytes, limits);
    }
    return events;
  }

  /** As `read`, in an earlier state. */
  readIn(state: Uint8Array, query: Query): [path: string, json: string][] {
    return this.#viewOf(docFrom(state), this.#declared).read(query);
  }

  /** Describes the first schema violation. Empty if there is none. */
  violation(): string {
    return this.#findViolation(this.#declared, "")?.message ?? "";
  }

  /** What a peer with this state vector lacks. */
  difference(stateVector: Uint8Array): Uint8Array {
    return Y.encodeStateAsUpdateV2(this.#doc, checkStateVector(stateVector));
  }

  /** All of it as one update. What has been deleted no longer counts against the budget. */
  snapshot(): Uint8Array {
    const snapshot = Y.encodeStateAsUpdateV2(this.#doc);
    this.budget.release(this);
    this.budget.add(this, memoryOf([snapshot]));
    return snapshot;
  }

  stateVector(): Uint8Array {
    return Y.encodeStateVector(this.#doc);
  }

  lacks({ client, clock }: Missing): boolean {
    return Y.getState(this.#doc.store, client) <= clock;
  }

  /** It covers which edits were made and which were deleted, so it does not depend on their order. */
  hash(): string {
    return createHash("sha256")
      .update(Y.encodeSnapshot(Y.snapshot(this.#doc)))
      .digest("base64url");
  }

  #edit(edit: Edit, watched: readonly string[]): Effect {
    const doc = this.#doc;
    const { paths, limits } = this.tools;
    const { kinds, schemas } = this.#declared;
    const checks = schemas.size > 0 && edit.kind !== "merge";
    switch (edit.kind) {
      case "update":
      case "merge": {
        const decoded = checkUpdate(edit.update, limits, edit.kind === "merge" ? "maxMergeItems" : "maxUpdateItems");
        const bytes = decoded.structs.length > 0 ? memoryOf([edit.update]) : 0;
        if (bytes > 0) this.budget.requireRoom(bytes);
        const gap = findGap(doc, decoded);
        // No schema can be checked against what waits inside the document.
        if (gap && edit.mayDefer && (gap.wouldDelete || checks))
          return { changed: false, missing: gap.missing, isDeferred: true, events: new Map() };
        const effect = this.#merge(edit.update, checks, watched);
        if (effect.changed) this.budget.add(this, bytes);
        return { ...effect, missing: gap?.missing };
      }
      case "write": {
        this.#require(edit.expected);
        const location = paths.locate(edit.path);
        const writes = planWrite(
          doc,
          kinds,
          location,
          parseExactly(edit.json, "json", location.length, limits),
          limits,
          edit.plain,
        );
        if (checks) this.#tryOut(writes);
        return this.#counted(this.#editLocally(() => makeAll(writes), false, watched));
      }
      case "delete": {
        this.#require(edit.expected);
        const locations = lastFirst(this.#useView().locations(edit.path));
        const deadlineMs = performance.now() + limits.maxCheckMs;
        const remove = (location: Location): void => {
          if (performance.now() > deadlineMs)
            throw overLimit("there is too much to delete", limits, "maxCheckMs", "write what should remain instead");
          makeAll(planWrite(doc, kinds, location, undefined, limits));
        };
        return this.#editLocally(() => locations.forEach(remove), checks, watched);
      }
      case "revert": {
        const old = docFrom(edit.state);
        const kindsThen = new Map([...rootNames(doc, kinds)].map((name) => [name, rootKind(old, name, kinds)]));
        const update = updateBackTo(doc, old);
        // Yjs replaces a root when it is first given its class, and a transaction would lose track of it.
        doc.getMap(rootNotes);
        const revert = (): void => {
          Y.applyUpdateV2(doc, update);
          for (const [name, kind] of kindsThen) noteRoot(doc, kinds, name, kind);
        };
        return this.#counted(this.#editLocally(revert, checks, watched));
      }
    }
  }

  #counted(effect: Effect): Effect {
    if (!effect.update) return effect;
    const bytes = memoryOf([effect.update]);
    this.budget.requireRoom(bytes);
    this.budget.add(this, bytes);
    return effect;
  }

  #require(expected: Expected | undefined): void {
    if (!expected) return;
    const [match] = this.read({ path: "$", at: expected.path });
    if (!sameJson(match && JSON.parse(match[1]), expected.json ? JSON.parse(expected.json) : undefined))
      throw new VoltError(Code.Aborted, `${quote(expected.path)} has changed meanwhile, so nothing was written`);
  }

  #merge(update: Uint8Array, checks: boolean, watched: readonly string[]): Effect {
    const waitingBefore = waitingIn(this.#doc);
    const work = (): void => {
      try {
        applyUpdate(this.#doc, update);
      } catch {
        throw badUpdate();
      }
    };
    const { changed, events } = this.#transact(work, checks, watched);
    // An update that came before one it depends on waits inside the document, and changes nothing yet.
    const waits = waitingIn(this.#doc).some(
      (bytes, index) => bytes && bytes.length > (waitingBefore[index]?.length ?? 0),
    );
    if (waits && checks) {
      const problem = "the update depends on one that the node lacks, so the schema cannot be checked";
      throw new VoltError(Code.Aborted, `${problem}; sync again`);
    }
    const isNew = changed || !isDeepStrictEqual(waitingIn(this.#doc), waitingBefore);
    return { changed: isNew, released: changed && waitingBefore.some(Boolean), events };
  }

  /** Makes an edit of the node's own. */
  #editLocally(work: () => void, checks: boolean, watched: readonly string[]): Effect {
    let update: Uint8Array | undefined;
    const keep = (made: Uint8Array): void => {
      update = made;
    };
    this.#doc.on("updateV2", keep);
    try {
      return { ...this.#transact(work, checks, watched), update };
    } finally {
      this.#doc.off("updateV2", keep);
    }
  }

  #transact(work: () => void, checks: boolean, watched: readonly string[]): Effect {
    let changed: boolean = false;
    let changes: Changes | undefined;
    let failure: unknown;
    try {
      if (checks || watched.length > 0) this.#useView();
      else if (++this.#editsSinceUse > maxEditsWithoutView) this.#view = undefined;
    } catch (error) {
      failure = error;
    }
    if (failure && checks) throw failure;
    this.#doc.once("afterTransaction", (transaction) => {
      const { deleteSet, beforeState, afterState } = transaction;
      changed =
        deleteSet.clients.size > 0 || [...afterState].some(([client, clock]) => beforeState.get(client) !== clock);
      try {
        if (checks) this.#requireKinds(transaction);
        changes = this.#view?.changesOf(transaction);
      } catch (error) {
        failure = error;
        this.#view = undefined;
      }
    });
    this.#touched = true;
    this.#doc.transact(work);
    if (failure && checks) throw failure;
    if (failure) return { changed, events: new Map(watched.map((path) => [path, failureOf(failure)])) };
    if (!this.#view || !changes) return { changed, events: new Map() };
    const events = this.#view.apply(changes, watched);
    const violation = checks && this.#declared.violation(this.#view.json, changes);
    if (violation) throw violation;
    return { changed, events };
  }

  /** Refuses a write before it is made, which spares loading the document anew. */
  #tryOut(writes: readonly Write[]): void {
    const view = this.#useView();
    for (const { location, value } of writes) {
      const changes = patchAt(location, { value }) as Changes;
      const violation = view.supposing(changes, () => this.#declared.violation(view.json, changes));
      if (violation) throw violation;
    }
  }

  /** A map's list of elements, or a list's members, would be in no JSON and so under no schema. */
  #requireKinds({ changed }: Y.Transaction): void {
    for (const name of this.#declared.schemas.keys()) {
      const type = this.#doc.share.get(name);
      const kind = this.#declared.kinds.get(name);
      const fits = (member: string | null): boolean => (member === null) !== (kind === "map");
      if (type && ![...(changed.get(type) ?? [])].every(fits)) {
        const path = pathOf([name]);
        throw new SchemaError(
          Code.InvalidArgument,
          `the write breaks the schema: ${path} must be used as a ${kind} (type)`,
          path,
        );
      }
    }
  }

  #requireFit(next: DeclaredSchemas): void {
    for (const [name, kind] of next.kinds) {
      const actual = hasContent(this.#doc.share.get(name)) && rootKind(this.#doc, name, new Map());
      if (actual && actual !== kind)
        throw failedPrecondition(`the root ${quote(name)} has content of type ${actual}, not ${kind}`);
    }
    const violation = this.#findViolation(next, "the document already breaks that schema");
    if (violation) throw failedPrecondition(violation.message);
  }

  /** A root that is still empty is not held to its schema. */
  #findViolation(declared: DeclaredSchemas, subject: string): SchemaError | undefined {
    const names = [...declared.schemas.keys()].filter((name) => hasContent(this.#doc.share.get(name)));
    if (names.length === 0) return undefined;
    const { json } = declared === this.#declared ? this.#useView() : this.#viewOf(this.#doc, declared);
    return declared.violation(json, { children: new Map(names.map((name) => [name, { value: null }])) }, subject);
  }

  #useView(): JsonView {
    this.#editsSinceUse = 0;
    this.#view ??= this.#viewOf(this.#doc, this.#declared);
    return this.#view;
  }

  #viewOf(doc: Y.Doc, { kinds }: DeclaredSchemas): JsonView {
    return new JsonView(doc, kinds, this.tools.paths, this.tools.limits);
  }
}

function docFrom(state: Uint8Array): Y.Doc {
  const doc = new Y.Doc({ gc: false });
  Y.applyUpdateV2(doc, state);
  return doc;
}

function makeAll(writes: readonly Write[]): void {
  for (const write of writes) write.make();
}

/** Each location once, in an order in which deleting one does not move the next. */
function lastFirst(locations: readonly Location[]): Location[] {
  return [...new Map(locations.map((location) => [pathOf(location), location])).values()].sort((a, b) => {
    const step = a.findIndex((key, index) => key !== b[index]);
    const ours = a[step];
    const theirs = b[step];
    return ours === undefined || theirs === undefined ? b.length - a.length : ours < theirs ? 1 : -1;
  });
}
