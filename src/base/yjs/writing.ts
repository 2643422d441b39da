// Writes a JSON value at a location in a Yjs document.

import * as Y from "yjs";
import { Code, failedPrecondition, invalid, quote, VoltError } from "../errors.js";
import { childOf, isObject, type Json, type Key, type Location, pathOf, setMember } from "../json/values.js";
import type { Limits } from "../limits.js";
import { Assignment, childIn, kindOfJson } from "./assigning.js";
import {
  type DeclaredRoots,
  hasContent,
  jsonOf,
  kindOf,
  rootJson,
  rootKind,
  rootNames,
  type SharedType,
  type TypeKind,
} from "./reading.js";
import { rootNotes } from "./root-notes.js";

/** A write that has been checked, and not made yet. */
export interface Write {
  /** The location that gets a new value: the one asked for, or the first on the way that is no shared map or array. */
  readonly location: Location;
  readonly value: Json | undefined;
  /** Call it in a transaction. */
  make(): void;
}

const classes = { map: Y.Map, array: Y.Array, text: Y.Text };
const nouns = { map: "an object", array: "an array", text: "a text" };

/** With `value` undefined it is a deletion. Whatever is refused, is refused here. Make all of the writes, or none. */
export function planWrite(
  doc: Y.Doc,
  declared: DeclaredRoots,
  location: Location,
  value: Json | undefined,
  limits: Limits,
  prefersPlain = false,
): Write[] {
  // One for all roots, since a value can move from one to another.
  const assignment = new Assignment(limits, prefersPlain);
  const [first, ...others] = planLocations(doc, declared, location, value, assignment, limits);
  const assign = assignment.finish();
  if (!first) return [];
  const make = (): void => {
    assign();
    first.make();
  };
  return [{ ...first, make }, ...others];
}

/** Adds the changes to `assignment`. Each write's `make` does only what must follow those. */
function planLocations(
  doc: Y.Doc,
  declared: DeclaredRoots,
  location: Location,
  value: Json | undefined,
  assignment: Assignment,
  limits: Limits,
): Write[] {
  const [name] = location;
  if (name === undefined) {
    if (value !== undefined && !isObject(value)) throw invalid("a whole document", "must be an object of roots");
    const present = [...rootNames(doc, declared)].filter((each) => rootKind(doc, each, declared));
    const names = new Set([...present, ...Object.keys(value ?? {})]);
    return [...names].map((each) => planRoot(doc, declared, each, childOf(value, each), assignment));
  }
  if (typeof name === "number") throw invalid("path", "must begin with the name of a root, as in $.list[0]");
  const kind = rootKind(doc, name, declared);
  if (location.length === 1 || !kind || kind === "text") {
    const current = location.length === 1 ? undefined : rootJson(doc, name, declared, limits);
    return [planRoot(doc, declared, name, withValue(current, location, 1, value), assignment)];
  }

  let parent = rootOf(doc, name, kind);
  const reached: Key[] = [name];
  for (;;) {
    const key = keyInto(parent instanceof Y.Array ? parent.length : undefined, location, reached.length);
    const child = childIn(parent, key);
    const isLast = reached.push(key) === location.length;
    if (!isLast && (child?.value instanceof Y.Map || child?.value instanceof Y.Array)) {
      parent = child.value;
      continue;
    }
    const current = isLast || !child ? undefined : jsonOf(child.value, reached.length, limits);
    const next = withValue(current, location, reached.length, value);
    assignment.assignChild(parent, next, reached);
    return [{ location: reached, value: next, make: () => noteRoot(doc, declared, name, kind) }];
  }
}

function planRoot(
  doc: Y.Doc,
  declared: DeclaredRoots,
  name: string,
  value: Json | undefined,
  assignment: Assignment,
): Write {
  if (name === rootNotes) throw invalid("path", `must not name ${quote(rootNotes)}, which the node keeps`);
  const present = rootKind(doc, name, declared);
  const wanted = kindOfJson(value);
  if (value !== undefined && !wanted)
    throw invalid(
      pathOf([name]),
      `is a root, which must be an object, an array or a text; use ${pathOf(["data", name])}`,
    );
  const kind = wanted ?? present;
  if (present && wanted && present !== wanted) {
    const problem = `${pathOf([name])} is ${nouns[present]}, not ${nouns[wanted]}`;
    throw failedPrecondition(`${problem}; a root keeps its kind, so use another name`);
  }
  const content = value ?? (kind && { map: {}, array: [], text: "" }[kind]);
  const root = kind && rootOf(doc, name, kind);
  if (root && value !== undefined) assignment.assign(root, value, [name]);
  else if (root) assignment.noteEmptied(root);
  const make = (): void => {
    if (!root) return;
    // Two nodes can have made it as two kinds, and the hidden one must not become visible.
    if (value === undefined)
      doc.transact((transaction) => {
        for (const item of root._map.values()) item.delete(transaction);
        for (let item = root._start; item; item = item.right) item.delete(transaction);
      });
    noteRoot(doc, declared, name, wanted);
  };
  return { location: [name], value: declared.has(name) ? content : value, make };
}

function rootOf(doc: Y.Doc, name: string, kind: TypeKind): SharedType {
  const root = doc.share.get(name);
  // A merge can change a root's kind. Yjs gives a class only to a root that has none.
  if (root && (kindOf(root) ?? kind) !== kind)
    doc.share.set(
      name,
      Object.assign(new Y.AbstractType() as SharedType, {
        _map: root._map,
        _start: root._start,
        _length: root._length,
      }),
    );
  return doc.get(name, classes[kind]);
}

/** Ensures that a root with no content is shown as this kind, or not at all. */
export function noteRoot(doc: Y.Doc, declared: DeclaredRoots, name: string, kind: TypeKind | undefined): void {
  if (declared.has(name) || rootKind(doc, name, declared) === kind || hasContent(doc.share.get(name))) return;
  doc.getMap(rootNotes).set(name, kind ?? "none");
}

/** The key at one step of a location, for an array of this length or else for an object. */
function keyInto(length: number | undefined, location: Location, step: number): Key {
  const key = location[step] as Key;
  const where = pathOf(location.slice(0, step));
  if ((length === undefined) !== (typeof key === "string")) {
    const problem = length === undefined ? "an object, which has no indexes" : "an array, which has no names";
    throw failedPrecondition(`${where} is ${problem}`);
  }
  if (typeof key === "string" || length === undefined) return key;
  if (key >= -length && key <= length) return key < 0 ? length + key : key;
  throw new VoltError(
    Code.OutOfRange,
    `${where} has no index ${key}: its length is ${length}, and [${length}] appends`,
  );
}

/** A copy of `current`, which lies at the first `step` keys, with the value at the rest of them. */
function withValue(
  current: Json | undefined,
  location: Location,
  step: number,
  value: Json | undefined,
): Json | undefined {
  if (step === location.length) return value;
  if (value === undefined && current === undefined) return undefined;
  const container = current ?? (typeof location[step] === "string" ? {} : []);
  if (typeof container !== "object") {
    const where = pathOf(location.slice(0, step));
    throw failedPrecondition(`${where} is a ${typeof container}, so nothing can be written inside it`);
  }
  const key = keyInto(Array.isArray(container) ? container.length : undefined, location, step);
  const inner = withValue(childOf(container, key), location, step + 1, value);
  if (Array.isArray(container)) return container.toSpliced(key as number, 1, ...(inner === undefined ? [] : [inner]));
  const copy = { ...container };
  if (inner === undefined) delete copy[key];
  else setMember(copy, key as string, inner);
  return copy;
}
