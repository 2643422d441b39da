import { defineFeature } from "../../core/feature.js";
import { allowNarrowed } from "../../rpc/route.js";
import { blobRoutes } from "./blob-routes.js";
import { Blobs } from "./blobs.js";
import { checkSynapses } from "./check.js";
import { DocumentEvents } from "./document-events.js";
import { WorkerPool } from "./engine/worker-pool.js";
import { metadataRoutes } from "./metadata-routes.js";
import { OpenDocuments } from "./open-documents.js";
import { needs } from "./parts.js";
import { pathRoutes } from "./path-routes.js";
import { SynapseConnections } from "./replication/connections.js";
import { replicationRoutes } from "./replication/routes.js";
import { synapseRoutes } from "./routes.js";
import { stateRoutes } from "./states.js";
import { versionRoutes } from "./versions.js";

/** Synapses: shared Yjs documents, with their schemas, versions and blobs, and their connections to other nodes. */
export const sync = defineFeature({
  needs,
  tables: { refused: { prefixes: ["document", "synapse"], reason: "keeps no documents" } },
  check: checkSynapses,
  open(given) {
    const { blobStore, limits, teardown } = given;
    const base = { ...given, documentEvents: new DocumentEvents(), workers: teardown.add(new WorkerPool(limits)) };
    const parts = { ...base, documents: teardown.add(new OpenDocuments(base)), blobs: new Blobs(base, blobStore) };
    const connections = teardown.add(new SynapseConnections(parts));
    const served = [synapseRoutes, pathRoutes, metadataRoutes, stateRoutes, versionRoutes, blobRoutes];
    return {
      routes: allowNarrowed([
        ...served.flatMap((routesOf) => routesOf(parts)),
        ...replicationRoutes(parts, connections),
      ]),
      start: () => connections.start(),
    };
  },
});
