import { existsSync } from "node:fs";
import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { InvalidArgumentError, Option } from "commander";
import { Code, failedPrecondition, notFound, quote } from "../../base/errors.js";
import { bytesText } from "../../base/text.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import {
  type RelayQuota,
  RelayQuotaSchema,
  type Resource,
  type ResourceAttributeSchema,
} from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { MeshAPI, type Uplink, UplinkSchema } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import { each, parseBytes, parseWhole } from "./arguments.js";
import type { CliCommand } from "./command.js";
import { countText, emitLine, emitList, emitResource, tell, timeText } from "./output.js";
import { didOf, nameLookup, whoHelp } from "./people.js";
import { reword } from "./reword.js";
import { stateText } from "./status.js";
import { parseExpiry } from "./times.js";
import { readRelay, viaHelp } from "./via.js";

interface AddOptions {
  readonly name?: string;
  readonly cost?: number;
  readonly address?: string[];
  readonly challenge?: string;
  readonly set?: string[];
  readonly force?: boolean;
}

type Values = Record<string, string | number | boolean | readonly string[] | undefined>;

const switches = [
  "enabled",
  "discoverable",
  "onward",
  "disable_volt_api",
  "enable_http_proxy",
  "sync_did_registry",
  "sync_vc_registry",
];
const forceHelp = "even if that cuts the node off";

export function addRelayCommands(program: CliCommand): void {
  const relay = program.command("relay").description("choose the node's relays, or limit those who use it as one");
  relay
    .command("add")
    .description("attach to a relay, now and after each start; or change how the node uses one")
    .argument("<relay>", `${viaHelp}; or the name of one that is added`)
    .option("--name <text>", "what to call it (default: its own name)")
    .option("--cost <n>", "callers use the cheapest live relay (default: 0)", parseWhole)
    .option("--address <host:port>", "dial this instead of the address that it gives; repeatable", each)
    .option("--challenge <code>", "a closed relay's challenge code")
    .option("--set <switch[=false]>", `${switches.join(", ")}; repeatable`, parseSwitch)
    .option("--force", forceHelp)
    .clientAction(({ client, json }, given: string, options: AddOptions) => add(client, json, given, options));

  relay
    .command("rm")
    .description("stop using a relay")
    .argument("<relay>", "its name, address or DID, from `voltmesh relay ls`")
    .option("--force", forceHelp)
    .clientAction(async ({ client }, given: string, { force }: { force?: boolean }) => {
      const { connection } = (await uplinkNamed(client, given)) ?? noSuchRelay(given);
      await client.service(MeshAPI).removeRelay({ relayId: connection?.targetId, force });
      tell(`Removed ${connection?.name}${connection?.id ? "" : ", until the node next starts with that --via"}.`);
    });

  relay
    .command("ls")
    .description("list the node's relays, cheapest first")
    .clientAction(async ({ client, json }) =>
      emitList(UplinkSchema, (await client.service(MeshAPI).getStatus({})).uplinks, json, relayRow),
    );

  relay
    .command("pass")
    .description("print a contact with which browsers reach this node through a closed relay")
    .argument("<relay>", "its name, address or DID, from `voltmesh relay ls`")
    .option("--expires <time>", "how long it works, or until when (default: 90d)", parseExpiry)
    .addOption(new Option("--withdraw <id>", "stop an earlier pass from working instead").conflicts("expires"))
    .clientAction(async ({ client }, given: string, { expires, withdraw }: { expires?: number; withdraw?: string }) => {
      const relayId = ((await uplinkNamed(client, given)) ?? noSuchRelay(given)).connection?.targetId;
      const api = client.service(MeshAPI);
      if (withdraw !== undefined)
        return api.withdrawPagePass({ relayId, id: withdraw }).then(() => tell("Withdrew the pass."));
      const pass = await api.createPagePass({ relayId, ttlSeconds: expires });
      await emitLine(pass.contactJson);
      tell(`The pass ${pass.id} works until ${timeText(pass.expires)}. It gives no right on this node.`);
    });

  relay
    .command("limit")
    .description("show or set what each identity may use of this relay; 0 takes a limit back")
    .argument("[who]", `${whoHelp} (default: each caller with no limit of its own)`)
    .option("--tunnels <n>", "tunnels at once", parseWhole)
    .option("--rate <bytes>", "bytes a second, both ways together, such as 500K or 10M", parseBytes)
    .clientAction(
      async ({ client, json }, who: string | undefined, { tunnels, rate }: { tunnels?: number; rate?: number }) => {
        const identityDid = who ? await didOf(client, who) : "";
        const quotas = await limit(client, identityDid, tunnels, rate);
        const shown = who ? quotas.filter((quota) => quota.identityDid === identityDid) : quotas;
        const named = await nameLookup(client);
        await emitList(RelayQuotaSchema, shown, json, (quota) =>
          quotaRow({ ...quota, identityDid: named(quota.identityDid) }),
        );
      },
    );
}

async function add(client: VoltClient, json: boolean, given: string, options: AddOptions): Promise<void> {
  const known = existsSync(given) ? undefined : await uplinkNamed(client, given);
  const { name, values } = known
    ? { name: undefined, values: { "target-id": known.connection?.targetId } }
    : await valuesOf(given).catch(
        reword(Code.NotFound, `${quote(given)} is neither a file nor a relay that \`voltmesh relay ls\` lists`),
      );
  const all: Values = {
    ...values,
    ...Object.fromEntries(
      (options.set ?? []).map((text) => [text.split("=")[0]?.replaceAll("_", "-"), !text.endsWith("=false")]),
    ),
    ...(options.address && { address: options.address }),
    ...(options.challenge && { challenge: options.challenge }),
    ...(options.cost !== undefined && { cost: options.cost }),
    force: options.force,
  };
  const resource = { name: options.name ?? name, attribute: Object.entries(all).flatMap(attributeOf) };
  const saved = (await client.service(VoltAPI).addRelay({ resource })).resource as Resource;
  if (!json) tell(`Saved the relay ${saved.name}. \`voltmesh status\` shows whether the node is attached.`);
  await emitResource(saved, json);
}

async function valuesOf(given: string): Promise<{ name: string | undefined; values: Values }> {
  const relay = await readRelay(given);
  if (typeof relay === "string") return { name: undefined, values: { invitation: relay } };
  const { id, address, addresses = [], ca_pem, challenge_code: challenge, cost, display_name: name } = relay;
  const values = { "target-id": id, "ca-pem": ca_pem, address: [address, ...addresses], challenge, cost };
  return { name: typeof name === "string" ? name : undefined, values };
}

function attributeOf([key, given]: [string, Values[string]]): MessageInitShape<typeof ResourceAttributeSchema>[] {
  const value = [given ?? []].flat().map((each) => ({ value: { case: "string" as const, value: String(each) } }));
  return given === undefined ? [] : [{ attributeId: `volt:relay-${key}`, value }];
}

async function uplinkNamed(client: VoltClient, given: string): Promise<Uplink | undefined> {
  const { uplinks } = await client.service(MeshAPI).getStatus({});
  const found = uplinks.filter(({ connection: { id, name, targetId } = {}, addresses }) =>
    [id, name, targetId, ...addresses].includes(given),
  );
  if (found.length <= 1) return found[0];
  const dids = found.map(({ connection }) => connection?.targetId).join(", ");
  throw failedPrecondition(`several relays go by ${quote(given)}; use a DID: ${dids}`);
}

export function noSuchRelay(given: string): never {
  throw notFound(`the node has no relay ${quote(given)}; \`voltmesh relay ls\` lists them`);
}

function relayRow(uplink: Uplink): string[] {
  const { connection, cost, addresses, discoverable } = uplink;
  const notes = {
    "from --via": !connection?.id,
    "not discoverable": !discoverable,
    "not onward": !uplink.onward,
    disable_volt_api: connection?.disableVoltApi,
    sync_did_registry: connection?.syncDidRegistry,
    sync_vc_registry: connection?.syncVcRegistry,
  };
  const noted = Object.entries(notes).flatMap(([note, holds]) => (holds ? note : []));
  return [
    connection?.name ?? "",
    stateText(uplink),
    `cost ${cost}`,
    addresses.join(),
    connection?.targetId ?? "",
    noted.join(", "),
  ];
}

async function limit(client: VoltClient, identityDid: string, tunnels?: number, rate?: number): Promise<RelayQuota[]> {
  const api = client.service(VoltAPI);
  const { relayQuota: quotas = [], hasRelay } = (await api.getParameters({})).parameters ?? {};
  if (!hasRelay) tell("This node is not a relay, so these limits do not apply yet.");
  if (tunnels === undefined && rate === undefined) return quotas;
  const before = quotas.find((quota) => quota.identityDid === identityDid);
  const after = create(RelayQuotaSchema, {
    identityDid,
    maxTunnels: tunnels ?? before?.maxTunnels,
    maxBytesPerSecond: rate === undefined ? before?.maxBytesPerSecond : BigInt(rate),
  });
  const relayQuota = [
    ...quotas.filter((quota) => quota !== before),
    ...(after.maxTunnels || after.maxBytesPerSecond ? [after] : []),
  ];
  const { parameters } = await api.saveParameters({ parameters: { relayQuota }, updateMask: ["relay_quota"] });
  return parameters?.relayQuota ?? [];
}

function quotaRow({ identityDid, maxTunnels, maxBytesPerSecond }: RelayQuota): string[] {
  return [
    identityDid || "each caller",
    maxTunnels ? countText(maxTunnels, "tunnel") : "-",
    maxBytesPerSecond ? `${bytesText(maxBytesPerSecond)}/s` : "-",
  ];
}

function parseSwitch(text: string, earlier?: string[]): string[] {
  if (!switches.includes(text.replace(/=(true|false)$/, "")))
    throw new InvalidArgumentError(`A switch is one of ${switches.join(", ")}, with =false to turn it off.`);
  return each(text, earlier);
}
