import type { MessageInitShape } from "@bufbuild/protobuf";
import { onAbort } from "../../base/async/abort.js";
import { Queue } from "../../base/async/queue.js";
import { type Limits, messageOverheadBytes, overLimit } from "../../base/limits.js";
import {
  SynapsePathUpdateType,
  type WatchSynapsePathUpdateSchema,
} from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { Call } from "../../rpc/route.js";
import { errorOf } from "./engine/failures.js";
import type { Events } from "./engine/messages.js";

type Update = MessageInitShape<typeof WatchSynapsePathUpdateSchema>;

/** One call that watches paths, and what it has yet to be sent: a list for each edit. */
export class PathWatcher {
  readonly backlog = new Queue<Update[]>();

  constructor(
    private readonly call: Call,
    readonly paths: readonly string[],
    private readonly limits: Limits,
  ) {
    onAbort(call.signal, () => this.backlog.fail(call.signal.reason));
  }

  deliver(events: Events): void {
    const { ADD, UPDATE, DELETE } = SynapsePathUpdateType;
    const updates: Update[] = [];
    let bytes = 0;
    for (const watchPath of this.paths) {
      const ofPath = events.get(watchPath) ?? [];
      if (!Array.isArray(ofPath)) {
        this.backlog.close(errorOf(ofPath));
        return;
      }
      for (const { path, value, previous } of ofPath) {
        const updateType = !previous ? ADD : value ? UPDATE : DELETE;
        updates.push({ watchPath, eventPath: path, updateType, value, previousValue: previous, index: updates.length });
        bytes += path.length + value.length + previous.length + messageOverheadBytes;
      }
    }
    if (updates.length === 0) return;
    if (this.backlog.bytes <= this.limits.maxDocumentBacklogBytes) this.backlog.push(updates, bytes);
    else
      this.call.abort(
        overLimit("the watcher fell too far behind", this.limits, "maxDocumentBacklogBytes", "watch again"),
      );
  }
}

/** The watchers of one document. A path that several watch is worked out once. */
export class Watchers {
  readonly #all = new Set<PathWatcher>();
  #paths: string[] | undefined;

  constructor(private readonly limits: Limits) {}

  get paths(): string[] {
    this.#paths ??= [...new Set([...this.#all].flatMap(({ paths }) => paths))];
    return this.#paths;
  }

  requireRoom({ paths }: PathWatcher): void {
    if (new Set([...this.paths, ...paths]).size > this.limits.maxWatchedPaths)
      throw overLimit("too many paths are watched in the document", this.limits, "maxWatchedPaths", "use a wildcard");
  }

  add(watcher: PathWatcher): void {
    this.#all.add(watcher);
    this.#paths = undefined;
  }

  delete(watcher: PathWatcher): void {
    this.#all.delete(watcher);
    this.#paths = undefined;
  }

  deliver(events: Events): void {
    if (events.size > 0) for (const watcher of this.#all) watcher.deliver(events);
  }
}
