import { Option } from "commander";
import { Code, hasCode, invalid, VoltError } from "../../../base/errors.js";
import type { VoltClient } from "../../../client/client.js";
import type { Producer, WireTarget } from "../../../client/producer.js";
import { Sender } from "../../../client/sender.js";
import { WireAPI } from "../../../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import type { CliCommand } from "../command.js";
import { emitJson } from "../output.js";
import { type RetryFlag, retryOption } from "../times.js";
import type { InputMessages } from "./input.js";
import { addMissingOptions, type MissingFlags, notAWire, retryOptionsFor, wireAt } from "./shared.js";

interface PublishOptions extends MissingFlags, RetryFlag {
  readonly key?: string;
  readonly producer?: string;
  readonly resume?: boolean;
  readonly raw?: boolean;
  readonly persist: boolean;
}

export function addPublishCommand(wire: CliCommand): void {
  addMissingOptions(wire.command("pub"))
    .description("publish messages; on a persistent wire they are on disk when it ends")
    .argument("<wire>")
    .argument("[message...]", "one message each (default: each line of stdin)")
    .option("--raw", "keep every byte of stdin but the line feeds: for lines that are not text")
    .option("--key <key>", "what they are about, for a forward with --latest")
    .option("--producer <name>", "a name that is shown with each, under which the node counts them")
    .option("--resume", "skip as many as that producer has published before, to finish a run that broke off")
    .addOption(
      new Option("--no-persist", "send them only to `wire sub` and its like").conflicts([
        "key",
        "producer",
        "create",
        "wait",
      ]),
    )
    .addOption(retryOption())
    .clientAction(async ({ client, json }, path: string, given: string[], options: PublishOptions) => {
      if (options.resume && !options.producer) throw invalid("--resume", "needs --producer");
      const target = await wireAt(client, path, options);
      const producer = options.persist ? await openProducer(client, target, options).catch(notAWire(path)) : undefined;
      const { InputMessages } = await import("./input.js");
      const read = (isJson: boolean): InputMessages =>
        new InputMessages(given, { isRaw: options.raw ?? false, isJson });
      const published = await (producer
        ? produce(producer, read(producer.jsonOnly), options)
        : publish(client, path, read, !options.persist));
      if (json) await emitJson({ published });
    });
}

/** Undefined if the node has only PublishWire, and the options need no more than that. */
function openProducer(client: VoltClient, target: WireTarget, options: PublishOptions): Promise<Producer | undefined> {
  const isPlain = typeof target === "string" && !options.key && !options.producer;
  return client.wires
    .producer(target, { ...retryOptionsFor(options), name: options.producer })
    .catch((error: unknown) => (isPlain && hasCode(error, Code.Unimplemented) ? undefined : Promise.reject(error)));
}

async function produce(producer: Producer, messages: InputMessages, { key, resume }: PublishOptions): Promise<number> {
  const before = producer.acknowledged;
  let skips = resume ? before : 0;
  producer.closed.catch(messages.abort);
  try {
    try {
      for await (const message of messages) if (skips-- <= 0) await producer.send(message, { key });
    } finally {
      await producer.close();
    }
  } catch (error) {
    if (!(error instanceof VoltError)) throw error;
    const cause = withOrigin(error, messages, resume ? 0 : before);
    throw new VoltError(error.code, `${cause} (the node had acknowledged ${producer.acknowledged - before})`);
  }
  return producer.acknowledged - before;
}

async function publish(
  client: VoltClient,
  path: string,
  read: (isJson: boolean) => InputMessages,
  doNotPersist: boolean,
): Promise<number> {
  const wireId = await client.resources.idOf(path);
  const sender = await Sender.start(await client.service(WireAPI).publishWire(), { wireId }).catch(notAWire(path));
  const messages = read(sender.latest.jsonOnly);
  sender.ended.catch(messages.abort);
  let count = 0;
  try {
    try {
      for await (const chunk of messages) {
        await sender.send({ chunk, doNotPersist });
        count++;
      }
    } finally {
      await sender.finish();
    }
  } catch (error) {
    throw error instanceof VoltError ? new VoltError(error.code, withOrigin(error, messages, 0)) : error;
  }
  return count;
}

/** The node numbers a producer's messages, and `earlier` of those came from other runs. People count lines. */
function withOrigin({ message }: VoltError, messages: InputMessages, earlier: number): string {
  return message.replace(/^message (\d+)/, (_, number) => messages.originOf(Number(number) - earlier));
}
