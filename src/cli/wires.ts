import { isUtf8 } from "node:buffer";
import type { Command } from "commander";
import type { Publisher } from "../client/wires.js";
import { Code, quote } from "../errors.js";
import type { Resource } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { WireAPI } from "../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { Kind } from "../kinds.js";
import { defaultLimits, overLimit } from "../limits.js";
import { asBuffer } from "../rpc/codec.js";
import { parseCount } from "./arguments.js";
import { emit, emitJson, emitResource, printable, tell } from "./output.js";
import { creationAt } from "./place.js";
import { reword } from "./reword.js";
import { withClient } from "./session.js";

const [lineFeed, carriageReturn] = [0x0a, 0x0d];

export function addWireCommands(program: Command): void {
  const wire = program.command("wire").description("stream messages to whoever is listening");

  wire
    .command("create")
    .description("make a wire, and print its id")
    .argument("<path>")
    .option("--alias <name>", "let @name stand for it")
    .action((path: string, { alias }: { alias?: string }, command: Command) =>
      withClient(command, async (client, json) => {
        const { resource } = await client.service(WireAPI).saveWire(await creationAt(client, path, Kind.wire, alias));
        await emitResource(resource as Resource, json);
      }),
    );

  wire
    .command("pub")
    .description("publish messages")
    .argument("<wire>")
    .argument("[message...]", "one message each (default: each line of stdin)")
    .action((path: string, messages: string[], _options, command: Command) =>
      withClient(command, async (client, json) => {
        const publisher = await client.wires.publisher(await client.resources.idOf(path)).catch(notAWire(path));
        // Without this, a broken call would go unnoticed until the next line.
        if (messages.length === 0) publisher.closed.catch((error: Error) => process.stdin.destroy(error));
        const published = await publishAll(publisher, messages.length > 0 ? messages : linesOf(process.stdin));
        if (json) await emitJson({ published });
      }),
    );

  wire
    .command("sub")
    .description("print each message from now on, one a line")
    .argument("<wire>")
    .option("-n, --count <n>", "stop after this many", parseCount)
    .action((path: string, { count }: { count?: number }, command: Command) =>
      withClient(command, async (client, json) => {
        const subscription = await client.wires.subscribe(await client.resources.idOf(path)).catch(notAWire(path));
        tell(`Subscribed to ${path}`);
        let seen = 0;
        for await (const message of subscription) {
          await emitMessage(asBuffer(message), json);
          if (++seen === count) break;
        }
      }),
    );
}

function notAWire(path: string): (error: unknown) => never {
  return reword(Code.FailedPrecondition, `${quote(path)} is not a wire; \`voltmesh wire create\` makes one`);
}

async function publishAll(
  publisher: Publisher,
  messages: Iterable<string> | AsyncIterable<Uint8Array>,
): Promise<number> {
  let count = 0;
  for await (const message of messages) {
    await publisher.publish(message);
    count++;
  }
  await publisher.close();
  return count;
}

/** Lines as bytes, without their LF or CRLF, so that text in any encoding passes unchanged. */
async function* linesOf(input: AsyncIterable<Buffer>): AsyncIterable<Uint8Array> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const piece of input) {
    rest = Buffer.concat([rest, piece]);
    for (let end = rest.indexOf(lineFeed); end >= 0; end = rest.indexOf(lineFeed)) {
      yield rest.subarray(0, rest[end - 1] === carriageReturn ? end - 1 : end);
      rest = rest.subarray(end + 1);
    }
    if (rest.length > defaultLimits.maxWireMessageBytes)
      throw overLimit("a line is too long", defaultLimits, "maxWireMessageBytes");
  }
  if (rest.length > 0) yield rest;
}

function emitMessage(message: Buffer, json: boolean): Promise<void> {
  if (json) return emitJson(isUtf8(message) ? { text: message.toString() } : { base64: message.toString("base64") });
  return emit(
    process.stdout.isTTY ? `${printable(message.toString())}\n` : Buffer.concat([message, Buffer.of(lineFeed)]),
  );
}
