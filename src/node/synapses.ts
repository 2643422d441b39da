import { DocumentAPI } from "../gen/voltmesh/v1/document_api_pb.js";
import type { Route } from "../rpc/route.js";
import { blobRoutes } from "../synapses/blob-routes.js";
import { type BlobFiles, Blobs } from "../synapses/blobs.js";
import { Threads } from "../synapses/engine/threads.js";
import { Feed } from "../synapses/feed.js";
import { metadataRoutes } from "../synapses/metadata-routes.js";
import type { SynapseParts } from "../synapses/parts.js";
import { pathRoutes } from "../synapses/path-routes.js";
import type { Dial } from "../synapses/replication/connection.js";
import { Connections } from "../synapses/replication/connections.js";
import { replicationRoutes } from "../synapses/replication/routes.js";
import { Rooms } from "../synapses/rooms.js";
import { synapseRoutes } from "../synapses/routes.js";
import { stateRoutes } from "../synapses/states.js";
import { versionRoutes } from "../synapses/versions.js";
import type { Core } from "./core.js";
import type { Peers } from "./peers.js";
import type { Teardown } from "./teardown.js";

/** Opens the synapses, and gives their methods. Their connections begin with `start`. */
export function openSynapses(
  core: Core,
  peers: Peers,
  { files, charge }: { readonly files: BlobFiles; readonly charge: SynapseParts["charge"] },
  teardown: Teardown,
): { readonly routes: Route[]; start(): Promise<void> } {
  const base = { ...core, charge, feed: new Feed(), threads: teardown.add(new Threads(core.limits)) };
  const parts = { ...base, rooms: teardown.add(new Rooms(base)), blobs: new Blobs(base, files) };
  const dial: Dial = async (contact, signal) =>
    (await peers.join(contact, signal)).service(DocumentAPI).replicate({ signal });
  const connections = teardown.add(new Connections(parts, dial));
  const served = [synapseRoutes, pathRoutes, metadataRoutes, stateRoutes, versionRoutes, blobRoutes];
  return {
    routes: [
      ...served.flatMap((routesOf) => routesOf(parts)),
      ...replicationRoutes(parts, connections, (request, signal) => peers.locate(request, signal)),
    ],
    start: () => connections.start(),
  };
}
