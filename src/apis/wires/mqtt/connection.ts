import type { IClientOptions, IConnackPacket, IPublishPacket, MqttClient } from "mqtt";
import { onAbort, untilAborted, within } from "../../../base/async/abort.js";
import { messageOf, permissionDenied, quote, systemCode, unavailable } from "../../../base/errors.js";
import type { Limits } from "../../../base/limits.js";

export interface BrokerSettings {
  readonly url: string;
  readonly clientId: string;
  readonly username: string;
  readonly password: Buffer | undefined;
  readonly caPem: string;
}

/** Resolves when it can take another message. It calls `acknowledge` later, for each in order. One with no packet is a repeat. */
export type Receiver = (packet: IPublishPacket | undefined, acknowledge: () => void) => Promise<void>;

const neverExpires = 0xffff_ffff;
/** Messages that share a commit share its sync, so the broker may send many before it has an answer. */
const receiveMaximum = 4096;
/** Mosquitto's default, for a broker that names no number. */
const usualWindow = 20;
/** What a broker of MQTT 3.1.1 or 5 answers to a version that it lacks. */
const versionRefusals: unknown[] = [1, 132];
const notYet = new Error("it is acknowledged once it is on disk");

/** One connection to a broker, in MQTT 5 or else 3.1.1. Any failure aborts `lifetime`, and that closes it. */
export class BrokerConnection {
  private constructor(
    readonly client: MqttClient,
    private readonly connack: IConnackPacket,
  ) {}

  /** With no receiver, it ends the broker's session instead of resuming it. */
  static async open(
    settings: BrokerSettings,
    limits: Limits,
    lifetime: AbortController,
    receiver?: Receiver,
  ): Promise<BrokerConnection> {
    const giveUp = (): void => lifetime.abort(unavailable("the broker did not answer"));
    const attempt = (version: 4 | 5): Promise<BrokerConnection> =>
      within(
        limits.handshakeMs,
        giveUp,
        untilAborted(
          lifetime.signal,
          BrokerConnection.#connect(optionsFor(settings, limits, version, !receiver), lifetime, receiver),
        ),
      );
    return attempt(5).catch((error: unknown) => {
      if (!versionRefusals.includes((error as { code?: unknown }).code) && error !== closedEarly) throw error;
      return attempt(4);
    });
  }

  static async #connect(
    options: IClientOptions,
    lifetime: AbortController,
    receiver?: Receiver,
  ): Promise<BrokerConnection> {
    const client = (await import("mqtt")).connect(options);
    const stopListening = onAbort(lifetime.signal, () => client.end(true));
    let isResumed = false;
    client.on("packetreceive", (packet) => {
      if (packet.cmd === "connack") isResumed = packet.sessionPresent;
    });
    // The library acknowledges when this calls back, and reads nothing until then: one sync for each message. After an
    // error it only reads on, so the acknowledgement is sent from here.
    client.handleMessage = (packet, readOn) => {
      const { qos, messageId } = packet;
      const acknowledge = (): void => {
        if (qos === 1 && !lifetime.signal.aborted)
          (client as unknown as PacketSender)._sendPacket({ cmd: "puback", messageId, reasonCode: 0 });
      };
      if (lifetime.signal.aborted) return;
      // MQTT 3.1.1 sends the retained messages again at each subscription.
      const isRepeat = packet.retain && !packet.dup && isResumed && options.protocolVersion === 4;
      receiver?.(isRepeat ? undefined : packet, acknowledge).then(
        () => readOn(notYet),
        (error: unknown) => lifetime.abort(error),
      );
    };
    return new Promise((resolve, reject) => {
      let fail = (error: unknown): void => {
        stopListening();
        client.end(true);
        reject(error);
      };
      // A name with several addresses fails with an error that has no message.
      client.on("error", (error) => fail(error.message ? error : unavailable(`cannot connect: ${systemCode(error)}`)));
      client.on("close", () => fail(closedEarly));
      client.once("connect", (packet) => {
        fail = (error) => lifetime.abort(error);
        resolve(new BrokerConnection(client, packet));
      });
    });
  }

  get hasSession(): boolean {
    return this.connack.sessionPresent;
  }

  /** How many messages may wait for the broker's acknowledgement. */
  get window(): number {
    return Math.min(receiveMaximum, this.connack.properties?.receiveMaximum ?? usualWindow);
  }

  /** What the broker takes in one packet. */
  get maxPacketBytes(): number {
    return this.connack.properties?.maximumPacketSize ?? Number.POSITIVE_INFINITY;
  }

  /** The bridge's own messages do not come back, and retained ones come only to a new subscription. */
  async subscribe(filters: readonly string[]): Promise<void> {
    for (const filter of filters) {
      const refusal = (why: string): Error => permissionDenied(`the broker refuses the topic ${quote(filter)}: ${why}`);
      // MQTT forbids "no local" on a shared subscription.
      const options = { qos: 1, nl: !filter.startsWith("$share/"), rh: 1 } as const;
      const [granted] = await this.client
        .subscribeAsync(filter, options)
        .catch((error: unknown) => Promise.reject(refusal(messageOf(error))));
      if (granted?.qos !== 1) throw refusal("it does not grant QoS 1");
    }
  }
}

interface PacketSender {
  _sendPacket(packet: object): void;
}

const closedEarly = unavailable("the broker closed the connection");

function optionsFor(
  { url, clientId, username, password, caPem }: BrokerSettings,
  limits: Limits,
  protocolVersion: 4 | 5,
  clean: boolean,
): IClientOptions {
  const { protocol, hostname, port } = new URL(url);
  return {
    protocol: protocol === "mqtts:" ? "mqtts" : "mqtt",
    host: hostname.replace(/^\[|\]$/g, ""),
    port: Number(port),
    clientId,
    clean,
    protocolVersion,
    // The supervisor tries again, with the maker's rights checked and the secret read anew.
    reconnectPeriod: 0,
    resubscribe: false,
    keepalive: Math.min(65_535, Math.ceil(limits.keepaliveMs / 1000)),
    rejectUnauthorized: true,
    ...(username && { username }),
    ...(password && { password }),
    ...(caPem && { ca: caPem }),
    ...(protocolVersion === 5 && { properties: { sessionExpiryInterval: clean ? 0 : neverExpires, receiveMaximum } }),
  };
}
