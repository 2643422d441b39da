import type * as Yjs from "yjs";
import { Code, invalid, VoltError } from "../errors.js";
import {
  type SyncAPI,
  type SyncDocumentRequestSchema,
  type SyncDocumentResponse,
  type SyncDocumentResponseSchema,
  SyncState,
} from "../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { ChunkJoiner, chunksOf } from "../rpc/chunks.js";
import type { CallOptions, ServiceClient, Stream } from "./service.js";

export interface SyncOptions extends CallOptions {
  /** Follow the document, and send no edits. */
  readonly readOnly?: boolean;
}

/** A Yjs document that is being kept in step with a node. */
export interface DocumentSync {
  /** Stops syncing, and resolves when every edit so far is on the node's disk. */
  close(): Promise<void>;
  /** Settles when syncing stops: after `close`, or with the error that broke it. Sync again to catch up. */
  readonly closed: Promise<void>;
}

type SyncStream = Stream<typeof SyncDocumentRequestSchema, typeof SyncDocumentResponseSchema>;

/** Keeps Yjs documents in step with a node. */
export class Documents {
  constructor(private readonly api: ServiceClient<typeof SyncAPI>) {}

  /** Resolves when `doc` has all that the synapse holds under its guid, and the node all that `doc` had. */
  async sync(synapseId: string, doc: Yjs.Doc, { readOnly = false, signal }: SyncOptions = {}): Promise<DocumentSync> {
    // Loaded late, since most programs never sync a document.
    const Y = await import("yjs");
    // Another copy's document would take every update, and then read as empty.
    if (!(doc instanceof Y.Doc))
      throw invalid("doc", "comes from another copy of yjs than voltmesh's; install so that both share one");
    const stream = await this.api.syncDocument({ signal });
    const joiner = new ChunkJoiner();
    const apply = ({ update }: SyncDocumentResponse): boolean => {
      const whole = update && joiner.add(update);
      if (whole) Y.applyUpdateV2(doc, whole, stream);
      return whole !== undefined;
    };
    const forward = (update: Uint8Array, origin: unknown): void => {
      if (origin !== stream && !readOnly) send(stream, SyncState.UPDATE, update);
    };
    const stop = (): void => {
      doc.off("updateV2", forward);
      stream.cancel();
    };

    try {
      const start = { databaseId: synapseId, documentId: doc.guid, stateVector: Y.encodeStateVector(doc), readOnly };
      stream.post({ payload: { case: "syncStart", value: start } });
      let response = await next(stream);
      while (!apply(response)) response = await next(stream);
      send(stream, SyncState.DONE, Y.encodeStateAsUpdateV2(doc, Uint8Array.from(response.stateVector)));
      doc.on("updateV2", forward);
      await next(stream);
    } catch (error) {
      stop();
      throw error;
    }

    async function follow(): Promise<void> {
      for (let response = await stream.read(); response; response = await stream.read()) {
        if (response.syncState === SyncState.UPDATE) apply(response);
      }
    }
    const closed = follow().finally(stop);
    closed.catch(() => {});
    return {
      closed,
      close() {
        doc.off("updateV2", forward);
        stream.end();
        return closed;
      },
    };
  }
}

function send(stream: SyncStream, syncState: SyncState, update: Uint8Array): void {
  for (const value of chunksOf(update)) stream.post({ payload: { case: "update", value }, syncState });
}

async function next(stream: SyncStream): Promise<SyncDocumentResponse> {
  const response = await stream.read();
  if (!response) throw new VoltError(Code.Aborted, "the node ended the call before the document was in step");
  return response;
}
