// A recording of real typing, from Joseph Gentle's editing-traces (CC BY 4.0), until each reader has its last text.
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { gunzipSync } from "node:zlib";
import { HocuspocusProvider, HocuspocusProviderWebsocket } from "@hocuspocus/provider";
import { SyncAPI } from "voltmesh";
import { WebSocket } from "ws";
import * as Y from "yjs";
import { hocuspocusServer } from "./peers.js";
import { check, perSecond, type Size, type Workload } from "./workload.js";

type Edit = { readonly patches: [at: number, removed: number, added: string][] };
/** Connects a document, on a connection of its own. `saved` is for a server that tells when all is on disk. */
type Open = (doc: Y.Doc) => Promise<{ saved?(): Promise<unknown>; close(): unknown }>;

function roundOf(size: Size, open: Open): () => Promise<Record<string, number>> {
  const { txns } = JSON.parse(
    gunzipSync(readFileSync("../shared/data/editing-traces/sveltecomponent.json.gz")).toString(),
  ) as { txns: Edit[] };
  const edits = txns.slice(0, size(txns.length));

  async function rateTo(readers: number): Promise<number> {
    const guid = randomUUID();
    const [typist, ...others] = Array.from({ length: 1 + readers }, () => new Y.Doc({ guid })) as [Y.Doc, ...Y.Doc[]];
    const links = await Promise.all([typist, ...others].map(open));
    const text = typist.getText("text");
    const rate = await perSecond(edits.length, async () => {
      const ends = others.map((doc) => new Promise((resolve) => doc.getMap("end").observe(resolve)));
      for (const { patches } of edits) {
        typist.transact(() => {
          for (const [at, removed, added] of patches) {
            text.delete(at, removed);
            text.insert(at, added);
          }
        });
        await nextTurn();
      }
      typist.getMap("end").set("reached", true);
      await Promise.all([...ends, links[0]?.saved?.()]);
    });
    for (const doc of others) check(doc.getText("text").toString() === text.toString(), "a reader's text");
    await Promise.all(links.map((link) => link.close()));
    return rate;
  }
  return async () => ({ one: await rateTo(1), ten: await rateTo(10) });
}

export const editing: Workload = {
  peer: "Hocuspocus",
  rows: {
    one: { work: "An editing trace to 1 reader", unit: "/s", must: 2.5 },
    ten: { work: "The same, to 10", unit: "/s", must: 4 },
  },
  async ours(stage, size) {
    const { owner } = await stage.serve([]);
    const { resource } = await stage
      .client(owner)
      .service(SyncAPI)
      .saveSynapse({ create: true, resource: { name: "synapse" } });
    return roundOf(size, async (doc) => {
      const client = stage.client(owner);
      const provider = await client.documents.provide(resource?.id ?? "", doc);
      await provider.synced();
      return { saved: () => provider.saved(), close: () => client.close() };
    });
  },
  async theirs(stage, size) {
    const url = await hocuspocusServer(stage);
    return roundOf(size, async (document) => {
      const websocketProvider = new HocuspocusProviderWebsocket({ url, WebSocketPolyfill: WebSocket });
      const provider = new HocuspocusProvider({ websocketProvider, name: document.guid, document, awareness: null });
      await new Promise((resolve) => provider.on("synced", resolve).attach());
      return { close: () => [provider.destroy(), websocketProvider.destroy()] };
    });
  },
};
