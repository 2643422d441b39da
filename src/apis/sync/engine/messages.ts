// What passes between an OpenDocument and the thread that holds its document.
import type { Code } from "../../../base/errors.js";

/** A root as the metadata declares it. */
export interface Root {
  readonly name: string;
  readonly type: string;
  /** Empty for none. */
  readonly jsonSchema: string;
}

/** What a document must hold for an edit to be made. Empty JSON stands for no value. */
export interface Expected {
  readonly path: string;
  readonly json: string;
}

export type Edit =
  /** From a Yjs client. With `mayDefer`, it is left undone if it would delete something and keep back the replacement. */
  | { readonly kind: "update"; readonly update: Uint8Array; readonly mayDefer?: boolean }
  /** From another node. No schema refuses it, so that the two converge. */
  | { readonly kind: "merge"; readonly update: Uint8Array; readonly mayDefer?: boolean }
  | {
      readonly kind: "write";
      readonly path: string;
      readonly json: string;
      readonly plain?: boolean;
      readonly expected?: Expected | undefined;
    }
  | { readonly kind: "delete"; readonly path: string; readonly expected?: Expected | undefined }
  | { readonly kind: "revert"; readonly state: Uint8Array };

/** A VoltError as plain data, since the class would lose its code between threads. */
export interface Failure {
  readonly code: Code;
  readonly message: string;
  /** The path that violates a schema. */
  readonly path?: string | undefined;
  readonly isForRoom?: boolean | undefined;
  /** For the log. */
  readonly cause?: string | undefined;
}

/** One match of a watched path. JSON is never empty, so that stands for no value. */
export interface PathEvent {
  readonly path: string;
  readonly value: string;
  readonly previous: string;
}

/** By watched path, what an edit changed there, or why that cannot be told. */
export type Events = Map<string, PathEvent[] | Failure>;

/** The first edit of a Yjs client's that a document lacks. */
export interface Missing {
  readonly client: number;
  readonly clock: number;
}

export interface Effect {
  readonly changed: boolean;
  /** What the update depends on. Unless it was deferred, it waits for that inside the document. */
  readonly missing?: Missing | undefined;
  /** Nothing of it was applied. */
  readonly isDeferred?: boolean;
  /** It may have unblocked pending updates. */
  readonly released?: boolean;
  /** What to store and pass on, unless the edit was an update itself. */
  readonly update?: Uint8Array | undefined;
  readonly events: Events;
}

export interface Outcome {
  /** One for each edit before the first that was refused. */
  readonly effects: Effect[];
  readonly refusal?: Failure;
  /** The refused edit is in the replica, which must be loaded anew: Yjs cannot take one back. */
  readonly spoiled?: boolean;
}

export interface Query {
  readonly path: string;
  /** What "$" stands for. Empty for the document. */
  readonly at: string;
}
