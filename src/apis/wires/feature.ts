import type { Teardown } from "../../base/async/teardown.js";
import { JsonSchemas } from "../../base/json/schemas.js";
import type { Core } from "../../core/core.js";
import { MessageAPI } from "../../gen/voltmesh/v1/message_api_pb.js";
import type { Route } from "../../rpc/route.js";
import type { PeerDialer } from "../../server/peers.js";
import type { PoolMembership } from "../../server/pool.js";
import { consumeRoute } from "./consumers/consume-route.js";
import { Consumers } from "./consumers/consumers.js";
import { consumerRecords, consumersByOwner } from "./consumers/records.js";
import { WireFeeds } from "./feeds.js";
import { forwardRecords, type Receivers } from "./forwarder.js";
import { Forwards } from "./forwards.js";
import { infoRoutes } from "./info-routes.js";
import { type Charge, WireLogs } from "./log/logs.js";
import { producers, runs, runTimes } from "./log/records.js";
import { Retention } from "./log/retention.js";
import { WireOpener } from "./opening.js";
import { produceRoute } from "./produce-route.js";
import { queryRoute } from "./query/query-route.js";
import { wireRoutes } from "./routes.js";

/** Opens the wires, and gives their methods. Forwarding begins with `start`. */
export function openWires(
  core: Core,
  peers: PeerDialer,
  charge: Charge,
  membership: PoolMembership | undefined,
  teardown: Teardown,
): { readonly routes: Route[]; start(): Promise<void> } {
  const feeds = new WireFeeds(core.limits);
  const logs = membership?.logs({ ...core, feeds, charge }) ?? new WireLogs({ ...core, feeds, charge });
  const stored = { ...core, feeds, logs };
  const tables = [runs, runTimes, producers, consumerRecords, consumersByOwner, forwardRecords];
  const parts = {
    ...stored,
    retention: teardown.add(new Retention(stored, tables)),
    opener: new WireOpener(core),
    schemas: new JsonSchemas(core.limits),
  };
  const receivers: Receivers = {
    idOf: (voltJson) => peers.idOf(voltJson),
    produce: async (contact, signal) => (await peers.join(contact, signal)).service(MessageAPI).produce({ signal }),
  };
  const consumers = new Consumers(parts);
  const forwards = teardown.add(new Forwards(parts, receivers));
  const onOneWire = [
    ...wireRoutes(parts),
    produceRoute(parts),
    consumeRoute(parts, consumers),
    ...forwards.routes(),
    ...infoRoutes(parts, consumers, forwards),
  ];
  return {
    routes: [...(membership?.atHome(parts, onOneWire) ?? onOneWire), queryRoute(parts)],
    start() {
      membership?.pool.members.onChange(forwards.review.start);
      forwards.review.start();
      return forwards.review.settled();
    },
  };
}
