import { JsonSchemas } from "../../base/json/schemas.js";
import { defineFeature } from "../../core/feature.js";
import { allowNarrowed } from "../../rpc/route.js";
import { checkWires } from "./check.js";
import { consumeRoute } from "./consumers/consume-route.js";
import { Consumers } from "./consumers/consumers.js";
import { consumerRecords, consumersByOwner } from "./consumers/records.js";
import { WireFeeds } from "./feeds.js";
import { forwardRecords } from "./forwarder.js";
import { WireForwards } from "./forwards.js";
import { infoRoutes } from "./info-routes.js";
import { WireLogs } from "./log/logs.js";
import { producers, segments, segmentTimes } from "./log/records.js";
import { Retention } from "./log/retention.js";
import { WireBridges } from "./mqtt/bridges.js";
import { bridgeRecords } from "./mqtt/records.js";
import { WireOpener } from "./opener.js";
import { needs } from "./parts.js";
import { produceRoute } from "./produce-route.js";
import { queryRoute } from "./query/query-route.js";
import { wireRoutes } from "./routes.js";
import { StoredWires } from "./stored-wires.js";

declare module "../../core/feature.js" {
  interface Collaborators {
    readonly storedWires: StoredWires;
  }
}

/** Streams of messages, live or stored; their consumers, forwards, bridges and queries. */
export const wires = defineFeature({
  needs,
  tables: {
    shared: [
      "wire-logs",
      "wire-ageing",
      "wire-trash",
      "wire-streams",
      "wire-consumers",
      "wire-consumer-owners",
      "wire-forwards",
    ],
    refused: { prefixes: ["wire-bridges"], reason: "runs no MQTT bridges" },
  },
  check: checkWires,
  async open(given) {
    const { pool, limits, teardown } = given;
    // A single node never loads the NATS client.
    const pooled = pool && {
      pool,
      ...(await import("./pool/stream-logs.js")),
      ...(await import("./pool/ownership.js")),
    };
    const live = { ...given, feeds: new WireFeeds(limits) };
    const stored = {
      ...live,
      logs: pooled ? teardown.add(new pooled.StreamLogs(live, pooled.pool)) : new WireLogs(live),
    };
    const tablesByLog = [
      segments,
      segmentTimes,
      producers,
      consumerRecords,
      consumersByOwner,
      forwardRecords,
      bridgeRecords,
    ];
    const parts = {
      ...stored,
      retention: teardown.add(new Retention(stored, tablesByLog)),
      opener: new WireOpener(given),
      schemas: new JsonSchemas(limits),
    };
    const consumers = new Consumers(parts);
    const forwards = new WireForwards(parts);
    const bridges = new WireBridges(parts);
    const reviews = [teardown.add(forwards.jobs).review, teardown.add(bridges.jobs).review];
    const ownership = pooled && new pooled.WireOwnership(parts, pooled.pool);
    const onOneWire = [
      ...wireRoutes(parts),
      produceRoute(parts),
      consumeRoute(parts, consumers),
      ...forwards.routes(),
      ...bridges.routes(),
      ...infoRoutes(parts, consumers, forwards, bridges),
    ];
    return {
      routes: allowNarrowed([...onOneWire.map((route) => ownership?.of(route) ?? route), queryRoute(parts)]),
      provides: { storedWires: new StoredWires(parts) },
      async start() {
        pool?.members.onChange(forwards.jobs.review.start);
        for (const review of reviews) review.start();
        await Promise.all(reviews.map((review) => review.settled()));
      },
    };
  },
});
