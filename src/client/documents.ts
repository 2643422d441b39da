import type * as Yjs from "yjs";
import { invalid } from "../base/errors.js";
import type { Json } from "../base/json/values.js";
import { SynapsePathUpdateType, type SyncAPI } from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import type { DocumentAPI } from "../gen/voltmesh/v1/document_api_pb.js";
import { chunksOf } from "../rpc/chunks.js";
import { messagesOf } from "../rpc/exchange.js";
import type { CallOptions, ServiceClient } from "../rpc/service-client.js";
import type { DocumentSync, SyncOptions } from "./document-call.js";
import { expectManyListeners, newSha256 } from "./platform.js";
import type { DocumentProvider, ProviderOptions } from "./provider.js";

/** A change to one value that a watched path matches. */
export interface PathChange {
  readonly type: "add" | "update" | "delete";
  readonly watchPath: string;
  readonly path: string;
  /** Missing for a deletion. */
  readonly value?: Json;
  /** Missing for an addition. */
  readonly previous?: Json;
}

export interface WatchOptions extends CallOptions {
  /** Leave out what matches at the start, which otherwise comes first, as additions. */
  readonly changesOnly?: boolean | undefined;
}

/** The documents and blobs of a node's synapses. Yjs is loaded only by the functions that take a Y.Doc. */
export class Documents {
  readonly #closing = new AbortController();

  constructor(
    private readonly api: ServiceClient<typeof SyncAPI>,
    private readonly extras: ServiceClient<typeof DocumentAPI>,
  ) {
    // Each provider listens.
    expectManyListeners(this.#closing.signal);
  }

  /** One call. Resolves when `doc` has all that the synapse holds under its guid, and the node all that `doc` had. */
  async sync(synapseId: string, doc: Yjs.Doc, options: SyncOptions = {}): Promise<DocumentSync> {
    const { DocumentCall, requireOurYjs } = await import("./document-call.js");
    requireOurYjs(doc);
    const call = new DocumentCall(this.api, synapseId, doc, options);
    await call.synced;
    return {
      closed: call.closed,
      close() {
        call.end();
        return call.closed;
      },
    };
  }

  /** Keeps `doc` in sync across disconnections. It resolves without waiting for the node. */
  async provide(synapseId: string, doc: Yjs.Doc, options: ProviderOptions = {}): Promise<DocumentProvider> {
    const { DocumentProvider } = await import("./provider.js");
    const apis = { sync: this.api, documents: this.extras, closing: this.#closing.signal };
    return new DocumentProvider(apis, synapseId, doc, options);
  }

  /** The values that a JSONPath matches. */
  async query(synapseId: string, documentId: string, path: string, options?: CallOptions): Promise<Json[]> {
    const { matches } = await this.extras.readPath({ synapseId, documentId, path }, options);
    return matches.map(({ json }) => JSON.parse(json) as Json);
  }

  /** The first value that a JSONPath matches. */
  async get(synapseId: string, documentId: string, path = "$", options?: CallOptions): Promise<Json | undefined> {
    return (await this.query(synapseId, documentId, path, options))[0];
  }

  /** Resolves once it is on disk, to whether anything changed. */
  async set(synapseId: string, documentId: string, path: string, value: Json, options?: CallOptions): Promise<boolean> {
    const json = JSON.stringify(value, onlyJson);
    return (await this.api.writeSynapsePath({ synapseId, documentId, path, json }, options)).changed;
  }

  /** Removes all that a path matches, and tells whether that was anything. */
  async delete(synapseId: string, documentId: string, path: string, options?: CallOptions): Promise<boolean> {
    return (await this.api.writeSynapsePath({ synapseId, documentId, path, delete: true }, options)).changed;
  }

  /** Resolves once the watch is in place. Leaving the loop ends it. */
  async watch(
    synapseId: string,
    documentId: string,
    paths: readonly string[],
    { changesOnly = false, signal }: WatchOptions = {},
  ): Promise<AsyncIterable<PathChange>> {
    const stream = await this.api.watchSynapsePath({ signal });
    const start = { synapseId, documentId, path: [...paths], changesOnly, confirm: true };
    stream.post({ payload: { case: "start", value: start } });
    const first = await stream.read();
    return (async function* () {
      try {
        for (let response = first; response; response = await stream.read()) {
          if (response.result.case !== "update") continue;
          const { updateType, watchPath, eventPath, value, previousValue } = response.result.value;
          yield {
            type: SynapsePathUpdateType[updateType].toLowerCase() as PathChange["type"],
            watchPath,
            path: eventPath,
            ...(value && { value: JSON.parse(value) as Json }),
            ...(previousValue && { previous: JSON.parse(previousValue) as Json }),
          };
        }
      } finally {
        stream.cancel();
      }
    })();
  }

  /** Resolves to the blob's hash once it is on disk. One that is there already is not sent. */
  async putBlob(synapseId: string, bytes: Uint8Array, options?: CallOptions): Promise<string> {
    const hash = newSha256().update(bytes).digest("base64url");
    const stream = await this.api.putSynapseBlob(options);
    stream.post({ payload: { case: "start", value: { synapseId, hash, size: BigInt(bytes.length) } } });
    const exists = (await stream.read())?.exists;
    for (const { chunk } of exists ? [] : chunksOf(bytes)) {
      stream.post({ payload: { case: "block", value: chunk } });
      // If the call has failed, the read below throws the reason.
      await stream.ready().catch(() => {});
    }
    stream.end();
    for await (const _ of messagesOf(stream));
    return hash;
  }

  async *getBlob(synapseId: string, hash: string, options?: CallOptions): AsyncIterable<Uint8Array> {
    for await (const { payload } of this.api.getSynapseBlob({ synapseId, hash }, options))
      if (payload.case === "block") yield payload.value;
  }

  /** Closes every provider at once, without saving. The client's own `close` does this. */
  close(): void {
    this.#closing.abort();
  }
}

/** JSON.stringify would store something else for these, and not say so. */
function onlyJson(_key: string, value: unknown): unknown {
  const isLost = ArrayBuffer.isView(value) || value instanceof Map || value instanceof Set;
  if (!isLost && (typeof value !== "number" || Number.isFinite(value))) return value;
  throw invalid("value", `holds ${isLost ? `a ${value.constructor.name}` : value}, which JSON cannot`);
}
