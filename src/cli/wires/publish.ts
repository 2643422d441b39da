import { type Command, Option } from "commander";
import type { VoltClient } from "../../client/client.js";
import type { Producer, WireTarget } from "../../client/producer.js";
import { Sender } from "../../client/sender.js";
import { Code, hasCode, invalid, VoltError } from "../../errors.js";
import { WireAPI } from "../../gen/tdx/volt_api/volt/v1/wire_api_pb.js";
import { emitJson } from "../output.js";
import { requireInputFits } from "../prompts.js";
import { withClient } from "../session.js";
import { type RetryFlag, retryOption } from "../transfer/setting.js";
import { addMissingOptions, type MissingFlags, notAWire, patiently, wireAt } from "./shared.js";

interface PublishOptions extends MissingFlags, RetryFlag {
  readonly key?: string;
  readonly producer?: string;
  readonly resume?: boolean;
  readonly persist: boolean;
}

type Messages = Iterable<string> | AsyncIterable<Uint8Array>;

const [lineFeed, carriageReturn] = [0x0a, 0x0d];

export function addPublishCommand(wire: Command): void {
  addMissingOptions(wire.command("pub"))
    .description("publish messages; on a persistent wire they are on disk when it ends")
    .argument("<wire>")
    .argument("[message...]", "one message each (default: each line of stdin)")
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
    .action((path: string, given: string[], options: PublishOptions, command: Command) =>
      withClient(command, async (client, json) => {
        if (options.resume && !options.producer) throw invalid("--resume", "needs --producer");
        const target = await wireAt(client, path, options);
        const producer = options.persist
          ? await openProducer(client, target, options).catch(notAWire(path))
          : undefined;
        const messages = given.length > 0 ? given : linesOf(process.stdin);
        // Without this, a broken call would go unnoticed until the next line.
        const onBreak = (error: Error): void => void (given.length === 0 && process.stdin.destroy(error));
        const published = await (producer
          ? produce(producer, messages, options, onBreak)
          : publish(client, path, messages, !options.persist, onBreak));
        if (json) await emitJson({ published });
      }),
    );
}

/** Undefined for a node that has only the Volt API's way, if that will do. */
function openProducer(client: VoltClient, target: WireTarget, options: PublishOptions): Promise<Producer | undefined> {
  const isPlain = typeof target === "string" && !options.key && !options.producer;
  return client.wires
    .producer(target, { ...patiently(options), name: options.producer })
    .catch((error: unknown) => (isPlain && hasCode(error, Code.Unimplemented) ? undefined : Promise.reject(error)));
}

async function produce(
  producer: Producer,
  messages: Messages,
  { key, resume }: PublishOptions,
  onBreak: (error: Error) => void,
): Promise<number> {
  const before = producer.acknowledged;
  let skips = resume ? before : 0;
  producer.closed.catch(onBreak);
  try {
    try {
      for await (const message of messages) if (skips-- <= 0) await producer.send(message, { key });
    } finally {
      await producer.close();
    }
  } catch (error) {
    if (!(error instanceof VoltError)) throw error;
    throw new VoltError(error.code, `${error.message} (the node had acknowledged ${producer.acknowledged - before})`);
  }
  return producer.acknowledged - before;
}

async function publish(
  client: VoltClient,
  path: string,
  messages: Messages,
  doNotPersist: boolean,
  onBreak: (error: Error) => void,
): Promise<number> {
  const wireId = await client.resources.idOf(path);
  const sender = await Sender.start(await client.service(WireAPI).publishWire(), { wireId }).catch(notAWire(path));
  sender.ended.catch(onBreak);
  let count = 0;
  for await (const message of messages) {
    await sender.send({ chunk: typeof message === "string" ? Buffer.from(message) : message, doNotPersist });
    count++;
  }
  await sender.finish();
  return count;
}

/** Lines as bytes, without their LF or CRLF, so that text in any encoding passes unchanged. */
async function* linesOf(input: AsyncIterable<Buffer>): AsyncIterable<Uint8Array> {
  let [begun, begunBytes]: [Buffer[], number] = [[], 0];
  for await (let rest of input) {
    for (let end = rest.indexOf(lineFeed); end >= 0; end = rest.indexOf(lineFeed)) {
      const line = begunBytes > 0 ? Buffer.concat([...begun, rest.subarray(0, end)]) : rest.subarray(0, end);
      yield line.at(-1) === carriageReturn ? line.subarray(0, -1) : line;
      [rest, begun, begunBytes] = [rest.subarray(end + 1), [], 0];
    }
    begun.push(rest);
    begunBytes += rest.length;
    requireInputFits("a line", begunBytes);
  }
  if (begunBytes > 0) yield Buffer.concat(begun);
}
