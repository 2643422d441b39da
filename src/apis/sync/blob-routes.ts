import { Action } from "../../base/actions.js";
import { Code, invalid, VoltError } from "../../base/errors.js";
import { SyncAPI } from "../../gen/tdx/volt_api/volt/v1/sync_api_pb.js";
import { bidiStream, type Route, serverStream, unary } from "../../rpc/route.js";
import { checkBlobHash } from "./blobs.js";
import { openSynapse, type SynapseParts } from "./parts.js";

/** A blob belongs to no one document, so these need rights on all of the synapse. */
export function blobRoutes(parts: SynapseParts): Route[] {
  const { blobs } = parts;
  return [
    unary(SyncAPI.method.hasSynapseBlob, { access: "session" }, (request, call) => {
      const { id } = openSynapse(parts, call, Action.databaseRead, request);
      checkBlobHash(request.hash, "hash");
      return { exists: blobs.has(id, request.hash) };
    }),

    serverStream(SyncAPI.method.getSynapseBlob, { access: "session" }, async (request, call) => {
      const content = blobs.require(openSynapse(parts, call, Action.databaseRead, request).id, request.hash, "hash");
      if (!content) return;
      for await (const value of blobs.read(content, call.signal))
        await call.send({ payload: { case: "block", value } });
    }),

    bidiStream(SyncAPI.method.putSynapseBlob, { access: "session" }, async (call) => {
      const first = (await call.read())?.payload;
      if (first?.case !== "start") throw invalid("start", "must be the first message");
      const { hash, size } = first.value;
      const { id } = openSynapse(parts, call, Action.databaseWrite, first.value);
      checkBlobHash(hash, "start.hash");
      const nextBlock = async (): Promise<Uint8Array | undefined> => {
        const payload = (await call.read())?.payload;
        if (payload && payload.case !== "block") throw invalid("block", "is required in each message after start");
        return payload?.value;
      };
      if (blobs.has(id, hash)) {
        await call.send({ exists: true });
        while (await nextBlock());
        return;
      }

      const upload = await blobs.receive(call, id, hash, size);
      let ack = 0;
      try {
        await call.send({});
        // It does not wait for the half-close, after which the official client takes no answer.
        for (; upload.size < size; ack++) {
          const block = await nextBlock();
          if (!block) break;
          await upload.write(block);
        }
        await upload.finish();
      } finally {
        await upload.close();
      }
      await call.send({ ack });
      for (let block = await nextBlock(); block; block = await nextBlock()) {
        if (block.length > 0)
          throw new VoltError(Code.InvalidArgument, `the blob was stored, but more than its ${size} bytes came`);
      }
    }),
  ];
}
