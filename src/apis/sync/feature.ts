import type { Teardown } from "../../base/async/teardown.js";
import type { Core } from "../../core/core.js";
import { DocumentAPI } from "../../gen/voltmesh/v1/document_api_pb.js";
import type { Route } from "../../rpc/route.js";
import type { PeerDialer } from "../../server/peers.js";
import { blobRoutes } from "./blob-routes.js";
import { type BlobFiles, Blobs } from "./blobs.js";
import { DocumentEvents } from "./document-events.js";
import { WorkerPool } from "./engine/threads.js";
import { metadataRoutes } from "./metadata-routes.js";
import { OpenDocuments } from "./open-documents.js";
import type { SynapseParts } from "./parts.js";
import { pathRoutes } from "./path-routes.js";
import type { Dial } from "./replication/connection.js";
import { SynapseConnections } from "./replication/connections.js";
import { replicationRoutes } from "./replication/routes.js";
import { synapseRoutes } from "./routes.js";
import { stateRoutes } from "./states.js";
import { versionRoutes } from "./versions.js";

/** Opens the synapses, and gives their methods. Their connections begin with `start`. */
export function openSynapses(
  core: Core,
  peers: PeerDialer,
  { files, charge }: { readonly files: BlobFiles; readonly charge: SynapseParts["charge"] },
  teardown: Teardown,
): { readonly routes: Route[]; start(): Promise<void> } {
  const base = { ...core, charge, feed: new DocumentEvents(), threads: teardown.add(new WorkerPool(core.limits)) };
  const parts = { ...base, rooms: teardown.add(new OpenDocuments(base)), blobs: new Blobs(base, files) };
  const dial: Dial = async (contact, signal) =>
    (await peers.join(contact, signal)).service(DocumentAPI).replicate({ signal });
  const connections = teardown.add(new SynapseConnections(parts, dial));
  const served = [synapseRoutes, pathRoutes, metadataRoutes, stateRoutes, versionRoutes, blobRoutes];
  return {
    routes: [
      ...served.flatMap((routesOf) => routesOf(parts)),
      ...replicationRoutes(parts, connections, (request, signal) => peers.locate(request, signal)),
    ],
    start: () => connections.start(),
  };
}
