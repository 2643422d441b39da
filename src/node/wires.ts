import type { KeyObject } from "node:crypto";
import { VoltClient } from "../client/client.js";
import { nodeKeyOf, parseConfig, type VoltContact } from "../client/config.js";
import { join } from "../client/join.js";
import { privateKeyPem } from "../crypto/keys.js";
import { Code, invalid, VoltError } from "../errors.js";
import { MessageAPI } from "../gen/voltmesh/v1/message_api_pb.js";
import { JsonSchemas } from "../json-schemas.js";
import { onAbort } from "../rpc/abort.js";
import type { Route } from "../rpc/route.js";
import { consumeRoute } from "../wires/consumers/consume-route.js";
import { Consumers } from "../wires/consumers/consumers.js";
import { consumerRecords, consumersByOwner } from "../wires/consumers/records.js";
import { Feeds } from "../wires/feeds.js";
import { forwardRecords, type Peers } from "../wires/forwarder.js";
import { Forwards } from "../wires/forwards.js";
import { infoRoutes } from "../wires/info-routes.js";
import { type Charge, Logs } from "../wires/log/logs.js";
import { producers, runs, runTimes } from "../wires/log/records.js";
import { Retention } from "../wires/log/retention.js";
import { Opener } from "../wires/opening.js";
import { produceRoute } from "../wires/produce-route.js";
import { queryRoute } from "../wires/query/query-route.js";
import { wireRoutes } from "../wires/routes.js";
import type { Core } from "./core.js";
import type { Teardown } from "./teardown.js";

/** Opens the wires, and gives their methods. Forwarding begins with `start`. */
export function openWires(
  core: Core,
  nodeKey: KeyObject,
  charge: Charge,
  teardown: Teardown,
): { readonly routes: Route[]; start(): Promise<void> } {
  const feeds = new Feeds(core.limits);
  const stored = { ...core, feeds, logs: new Logs({ ...core, feeds, charge }) };
  const tables = [runs, runTimes, producers, consumerRecords, consumersByOwner, forwardRecords];
  const parts = {
    ...stored,
    retention: teardown.add(new Retention(stored, tables)),
    opener: new Opener(core),
    schemas: new JsonSchemas(core.limits),
  };
  const [consumers, forwards] = [new Consumers(parts), teardown.add(new Forwards(parts, peersOf(core, nodeKey)))];
  const routes = [produceRoute(parts), consumeRoute(parts, consumers), queryRoute(parts), ...forwards.routes()];
  return {
    routes: [...wireRoutes(parts), ...routes, ...infoRoutes(parts, consumers, forwards)],
    start: () => forwards.start(),
  };
}

function peersOf({ store, tree }: Core, nodeKey: KeyObject): Peers {
  function contactIn(voltJson: string): VoltContact {
    let volt: unknown;
    try {
      volt = JSON.parse(voltJson);
    } catch {
      throw invalid("volt_json", "must be the JSON of a node's contact");
    }
    const contact = parseConfig({ volt }, "volt_json").volt;
    nodeKeyOf(contact);
    return contact;
  }

  return {
    idOf: (voltJson) => contactIn(voltJson).id,
    async produce({ voltJson, exchangeToken, challengeCode }, signal) {
      const self = { client_name: tree.get(store, tree.rootId)?.name, credential: { key: privateKeyPem(nodeKey) } };
      const options = { exchangeToken, code: challengeCode || undefined, signal };
      const { config, approved } = await join({ ...self, volt: contactIn(voltJson) }, options);
      if (!approved) {
        const sessionId = config.credential?.session_id?.replace(/[^\w-]/g, "").slice(0, 64);
        throw new VoltError(Code.PermissionDenied, `the other node's owner must run \`voltmesh approve ${sessionId}\``);
      }
      const client = new VoltClient(config);
      onAbort(signal, () => client.close());
      return client.service(MessageAPI).produce({ signal });
    },
  };
}
