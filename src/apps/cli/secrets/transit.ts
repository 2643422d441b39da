import { Code, VoltError } from "../../../base/errors.js";
import { type Key, KeySchema, TransitAPI } from "../../../gen/voltmesh/v1/secret_api_pb.js";
import type { ServiceClient } from "../../../rpc/service-client.js";
import { parseCount } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { type IfMissingFlag, ifMissingOption, unlessPresent } from "../if-missing.js";
import { emitJson, emitLine, emitLines, jsonOf } from "../output.js";
import { withClient } from "../session.js";
import { readStdin, readStdinText } from "../stdin.js";
import { emitValue } from "./secret.js";

interface Use {
  readonly api: ServiceClient<typeof TransitAPI>;
  readonly resourceId: string;
  readonly context: Buffer;
  /** The command's second argument. */
  readonly argument: string;
  readonly json: boolean;
}

async function textIn(): Promise<string> {
  return (await readStdinText()).trim();
}

const emitField = (json: boolean, name: string, text: string): Promise<void> =>
  json ? emitJson({ [name]: text }) : emitLine(text);
const emitKey = (json: boolean, { key }: { key?: Key | undefined }, text: (key: Key) => string): Promise<void> =>
  json ? emitJson(jsonOf(KeySchema, key as Key)) : emitLines(text(key as Key).trimEnd());

export function addTransitCommands(program: CliCommand): void {
  const transit = program
    .command("transit")
    .description("encrypt and sign with keys that never leave the node, from stdin to stdout");
  const using = (name: string, description: string, work: (use: Use) => Promise<unknown>): CliCommand =>
    transit
      .command(name)
      .description(description)
      .argument("<key>")
      .action((...given: unknown[]) => {
        const command = given.at(-1) as CliCommand;
        const [key = "", argument = ""] = command.args;
        return withClient(command, async (client, json) => {
          const context = Buffer.from(command.opts<{ context?: string }>().context ?? "");
          await work({
            api: client.service(TransitAPI),
            resourceId: await client.resources.idOf(key),
            context,
            argument,
            json,
          });
        });
      });

  transit
    .command("create")
    .description("make a key, and print its id; it makes missing folders")
    .argument("<key>")
    .addOption(ifMissingOption("key"))
    .clientAction(async ({ client, json }, key: string, { ifMissing }: IfMissingFlag) => {
      const api = client.service(TransitAPI);
      const { resourceId, filePath: path } = await client.resources.locate(key);
      const created = await api.createKey({ resourceId, path }).catch(unlessPresent(ifMissing));
      const response = created ?? (await api.getKey({ resourceId: await client.resources.idOf(key) }));
      await emitKey(json, response, (made) => made.resourceId);
    });

  const withContext = [
    using("encrypt", "print the ciphertext of stdin", async ({ api, json, resourceId, context }) => {
      const { ciphertext } = await api.encrypt({ resourceId, context, plaintext: await readStdin() });
      await emitField(json, "ciphertext", ciphertext);
    }),
    using("decrypt", "print what the ciphertext on stdin holds", async ({ api, json, resourceId, context }) => {
      const { plaintext } = await api.decrypt({ resourceId, context, ciphertext: await textIn() });
      await (json ? emitJson({ base64: Buffer.from(plaintext).toString("base64") }) : emitValue(plaintext));
    }),
    using(
      "rewrap",
      "encrypt the ciphertext on stdin anew, with the latest version",
      async ({ api, json, resourceId, context }) => {
        const { ciphertext } = await api.rewrap({ resourceId, context, ciphertext: await textIn() });
        await emitField(json, "ciphertext", ciphertext);
      },
    ),
  ];
  for (const command of withContext)
    command.option("--context <text>", "what the data belongs to; decrypting needs the same");

  using("sign", "print the signature of stdin", async ({ api, json, resourceId }) =>
    emitField(json, "signature", (await api.sign({ resourceId, message: await readStdin() })).signature),
  );

  using(
    "verify",
    "check a signature of stdin; it exits with 1 for a wrong one",
    async ({ api, resourceId, argument: signature }) => {
      if (!(await api.verify({ resourceId, signature, message: await readStdin() })).valid)
        throw new VoltError(Code.InvalidArgument, "that is not the key's signature of the input");
    },
  ).argument("<signature>");

  using("rotate", "add a version, which is used from now on, and print its number", async ({ api, json, resourceId }) =>
    emitKey(json, await api.rotateKey({ resourceId }), ({ version }) => String(version)),
  );

  using(
    "retire",
    "stop the versions before this one from decrypting and verifying; a lower number undoes it",
    ({ api, resourceId, argument }) => api.retireKeyVersions({ resourceId, minVersion: Number(argument) }),
  ).argument("<version>", "the oldest that still works", parseCount);

  using("info", "print a key's versions, and a public key", async ({ api, json, resourceId, argument }) =>
    emitKey(
      json,
      await api.getKey({ resourceId, version: Number(argument) }),
      (key) => `versions ${key.minVersion} to ${key.version}\n${key.publicKey}`,
    ),
  ).argument("[version]", "whose public key (default: the latest)", parseCount);
}
