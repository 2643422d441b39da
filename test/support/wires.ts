import { MessageAPI, WireAPI, WireAttribute } from "../../src/client/index.js";
import { all } from "./calls.js";

export const upTo = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);
export const textOf = ({ payload }) => Buffer.from(payload).toString();
export const infoOf = (client, wireId) => client.service(MessageAPI).getWireInfo({ wireId });

/** A setting goes by its name in WireAttribute, and any other attribute by its own. */
export function attributesOf(settings) {
  return Object.entries(settings).map(([name, value]) => ({
    attributeId: WireAttribute[name] ?? name,
    value: [{ value: { case: "string", value: String(value) } }],
  }));
}

export async function storedWire(client, settings = {}, resource = {}) {
  const request = {
    create: true,
    persist: true,
    resource: { name: "wire", attribute: attributesOf(settings), ...resource },
  };
  return (await client.service(WireAPI).saveWire(request)).resource.id;
}

export function setWire(client, id, settings) {
  return client.service(WireAPI).saveWire({ resource: { id, attribute: attributesOf(settings) } });
}

/** Each message is its text, or its text and its options. */
export async function produce(client, wire, messages, options) {
  const producer = await client.wires.producer(wire, options);
  for (const message of messages)
    await (Array.isArray(message) ? producer.send(...message) : producer.send(String(message)));
  await producer.close();
  return producer;
}

export const messagesOf = async (client, wire, options) => all(await client.wires.consumer(wire, options));
export const numbersOf = async (client, wire, options) =>
  (await messagesOf(client, wire, options)).map(textOf).map(Number);

/** Reads under a name, and acknowledges all. */
export async function takeAs(client, wire, name, options) {
  const [consumer, numbers] = [await client.wires.consumer(wire, { name, ...options }), []];
  for await (const message of consumer) {
    numbers.push(Number(textOf(message)));
    consumer.ack(message);
  }
  return numbers;
}

/** A bare Consume call. `take` resolves to the next so many messages. */
export async function openConsumer(client, wireId, open = {}) {
  const stream = await client.service(MessageAPI).consume();
  stream.post({ open: { wire: { wireId }, follow: true, ...open } });
  const first = await stream.read();
  const seen = { messages: [], gaps: [], acksSaved: 0n, remaining: 0n };
  async function until(holds) {
    while (!holds()) {
      const { messages, gap, acksSaved, remaining } = await stream.read();
      seen.messages.push(...messages);
      if (gap) seen.gaps.push(gap);
      if (acksSaved) seen.acksSaved = acksSaved;
      if (messages.length > 0) seen.remaining = remaining;
    }
  }
  let acks = 0n;
  return {
    ...{ stream, first, seen, until },
    take: (count) => until(() => seen.messages.length >= count).then(() => seen.messages.splice(0, count)),
    ack(...sequences) {
      stream.post({ ack: sequences.map(BigInt) });
      const number = ++acks;
      return until(() => seen.acksSaved >= number);
    },
  };
}
