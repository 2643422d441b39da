import { invalid } from "../../base/errors.js";
import { AliasType, hasKind, Kind } from "../../base/kinds.js";
import type { VoltClient } from "../../client/client.js";
import { VoltAPI } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { type Identity, IdentitySchema, OnlineStatus, type Resource } from "../../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { CliCommand } from "./command.js";
import { type IfMissingFlag, ifMissingOption } from "./if-missing.js";
import { emitJson, emitList, emitResource, tell } from "./output.js";
import { didOf, whoHelp } from "./people.js";
import { type ConfigFile, isOwnersFile, saveConfig, withClient } from "./session.js";

export function addIdentityCommands(program: CliCommand): void {
  program
    .command("identities")
    .description("list the identities and groups that you can see, and the groups that each is in")
    .clientAction(async ({ client, json }) => {
      const { identity } = await client.service(VoltAPI).getIdentities({});
      const names = new Map(identity.map(({ resource }) => [resource?.id, resource?.name]));
      await emitList(IdentitySchema, identity, json, (each) => identityRow(each, (did) => names.get(did) ?? did));
    });

  const group = program.command("group").description("share with many identities at once");

  group
    .command("create")
    .description("make a group, and print its DID")
    .argument("<name>")
    .option("--alias <name>", "let @name stand for it, so that guests can share with it too")
    .addOption(ifMissingOption("group"))
    .clientAction(async ({ client, json }, name: string, { alias, ifMissing }: IfMissingFlag & { alias?: string }) => {
      const known = ifMissing ? (await client.service(VoltAPI).getIdentities({ name })).identity : [];
      const present = known.find(
        (each) => each.resource?.name.normalize() === name.normalize() && hasKind(each.resource.kind, Kind.group),
      );
      if (present?.resource) return emitResource(present.resource, json);
      const resource = { name, kind: [Kind.group], alias: alias ? [alias.replace(/^@/, "")] : [] };
      const { identity } = await client.service(VoltAPI).saveIdentity({ create: true, identity: { resource } });
      await emitResource(identity?.resource as Resource, json);
    });

  for (const [verb, description] of [
    ["add", "put identities or groups in a group"],
    ["rm", "take identities or groups out of a group"],
  ] as const) {
    group
      .command(verb)
      .description(description)
      .argument("<group>")
      .argument("<who...>", whoHelp)
      .clientAction(async ({ client }, name: string, members: string[]) => {
        const membership = [{ aliasType: AliasType.group, alias: await didOf(client, name) }];
        const [alias, deleteAlias] = verb === "add" ? [membership, []] : [[], membership];
        for (const id of await Promise.all(members.map((who) => didOf(client, who))))
          await client.service(VoltAPI).saveIdentity({ identity: { resource: { id }, alias }, deleteAlias });
      });
  }

  program
    .command("rotate-key")
    .description("move to a new key under the same DID; the old key and its sessions stop working")
    .action((_options, command: CliCommand) => withClient(command, rotateKey));
}

/** The new key is in use and on disk before the old one is given up. */
async function rotateKey(client: VoltClient, json: boolean, file: ConfigFile): Promise<void> {
  const [{ join }, { privateKeyOf }, keys, { VoltClient: Client }] = await Promise.all([
    import("../../client/join.js"),
    import("../../client/config.js"),
    import("../../base/crypto/keys.js"),
    import("../../client/client.js"),
  ]);
  if (isOwnersFile(file))
    throw invalid(file.path, "is written by the node: delete it, restart the node, and revoke the old session");
  const { credential, p: passphrase = file.passphrase } = file.config;
  const oldKey = privateKeyOf(file.config);
  const newKey = keys.generateSigningKey();
  const resource = { id: client.identityId };
  await client
    .service(VoltAPI)
    .saveIdentity({ identity: { resource, alias: [{ publicKey: keys.publicKeyPem(newKey) }] } });
  const key = newKey
    .export({ type: "pkcs8", format: "pem", ...(passphrase && { cipher: "aes-256-cbc", passphrase }) })
    .toString();
  const { config, approved } = await join({ ...file.config, p: passphrase, credential: { ...credential, key } });
  if (!approved) throw invalid("the new key", "was not approved, so the old one stays; ask the node's owner");
  await saveConfig({ ...file, config: { ...config, p: file.config.p } });

  const renewed = new Client(config);
  try {
    await renewed
      .service(VoltAPI)
      .saveIdentity({ identity: { resource }, deleteAlias: [{ publicKey: keys.publicKeyPem(oldKey) }] });
  } finally {
    renewed.close();
  }
  const fingerprint = keys.fingerprintOf(newKey);
  if (json) await emitJson({ identity_did: client.identityId, fingerprint });
  else tell(`${file.path} holds your new key, ${fingerprint}.`);
}

function identityRow({ resource, alias }: Identity, nameOf: (did: string) => string): string[] {
  const groups = alias.filter(({ aliasType }) => aliasType === AliasType.group).map((group) => nameOf(group.alias));
  const state = hasKind(resource?.kind ?? [], Kind.group)
    ? "group"
    : resource?.onlineStatus === OnlineStatus.ONLINE
      ? "online"
      : "offline";
  return [resource?.id ?? "", state, resource?.name ?? "", groups.length > 0 ? `in ${groups.join(", ")}` : ""];
}
