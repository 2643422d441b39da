import { randomUUID, X509Certificate } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import type { MessageInitShape } from "@bufbuild/protobuf";
import { Action } from "../../../base/actions.js";
import { failedPrecondition, invalid, quote } from "../../../base/errors.js";
import { type Limits, overLimit } from "../../../base/limits.js";
import { checkName } from "../../../base/names.js";
import {
  type CreateWireBridgeRequest,
  MessageAPI,
  type WireBridgeInfoSchema,
} from "../../../gen/voltmesh/v1/message_api_pb.js";
import { type Route, unary } from "../../../rpc/route.js";
import type { WireParts } from "../parts.js";
import { settingsOf } from "../settings.js";
import { WireJobs } from "../wire-jobs.js";
import { checkBrokerUrl, checkFilter, topicFor } from "./addresses.js";
import { MqttBridge, requireBridgeRights } from "./bridge.js";
import { type BridgeRecord, bridgeJobOf, bridgeRecords } from "./records.js";

const privileged = { access: { privilege: "volt:bridge-wire" } };

/** The MQTT bridges of all wires. */
export class WireBridges {
  readonly jobs: WireJobs<BridgeRecord, MqttBridge>;

  constructor(private readonly parts: WireParts) {
    const runnerFor = (record: BridgeRecord): MqttBridge => new MqttBridge(parts, record);
    this.jobs = new WireJobs(parts, { noun: "bridge", table: bridgeRecords, jobOf: bridgeJobOf, runnerFor });
  }

  describe(wireId: string): MessageInitShape<typeof WireBridgeInfoSchema>[] {
    const { store, logs } = this.parts;
    return this.jobs.of(wireId).map(({ record, progress, connected, lastError }) => {
      const { id, url, topics, publishTopic } = record;
      const { skipped, lastSkip, lostSessions } = progress;
      const { first, next } = logs.stateOf(store, record);
      const queued = BigInt(publishTopic ? Math.max(0, next - Math.max(first, progress.next)) : 0);
      return {
        id,
        url,
        topics: [...topics],
        publishTopic,
        connected,
        lastError,
        queued,
        skipped: BigInt(skipped),
        lastSkip,
        lostSessions,
      };
    });
  }

  routes(): Route[] {
    const { store, opener, logs, audit, authorization, secretReader, limits } = this.parts;
    return [
      unary(MessageAPI.method.createWireBridge, privileged, async (request, call) => {
        const { caller } = call;
        const { publishTopic, username, caPem } = request;
        const wire = opener.byId(call, publishTopic ? Action.subscribe : Action.publish, request.wireId);
        const log = settingsOf(wire).persistent ? logs.find(store, wire.id) : undefined;
        if (!log)
          throw failedPrecondition("the wire is not persistent, so a message could be acknowledged and then lost");
        const url = checkBrokerUrl(request.url);
        checkBridge(request, url, limits);
        const topics = [...new Set(request.topics)].sort();
        const passwordSecretId =
          request.passwordSecretId && secretReader.require(caller, request.passwordSecretId, "password_secret_id").id;
        const id = randomUUID();
        // Every broker takes an id of up to 23 letters and digits.
        const clientId = request.clientId || `voltmesh${id.replaceAll("-", "").slice(-15)}`;
        const next = request.start ? await logs.sequenceOf(log, request.start) : logs.stateOf(store, log).next;
        const progress = { next, skipped: 0, lastSkip: "", hasSession: false, lostSessions: 0 };
        const changes = {
          maker: authorization.makerOf(caller),
          username,
          passwordSecretId,
          caPem,
          ...(request.clientId && { clientId }),
        };
        const record: BridgeRecord = { ...log, ...changes, id, url, topics, publishTopic, clientId, progress };
        requireBridgeRights(this.parts, record);
        // A second one would double every message.
        const isSame = (other: BridgeRecord): boolean =>
          isDeepStrictEqual([other.url, other.topics, other.publishTopic], [url, topics, publishTopic]);
        return store.write(async (tx) => {
          const saved = await this.jobs.save(tx, record, isSame, changes);
          if (saved.id !== id && request.start)
            throw failedPrecondition(`the bridge ${saved.id} has begun already; stop it to start elsewhere`);
          audit.record(tx, "privileged", caller, `bridged the wire ${quote(wire.id)} to ${quote(url)}`);
          return { id: saved.id };
        });
      }),

      unary(MessageAPI.method.deleteWireBridge, privileged, async ({ wireId: reference, id }, call) => {
        const isInbound = this.jobs
          .of(this.parts.tree.resolve(store, reference, "wire_id").id)
          .some(({ record }) => record.id === id && !record.publishTopic);
        const { id: wireId } = opener.byId(call, isInbound ? Action.publish : Action.subscribe, reference);
        await store.write((tx) => {
          this.jobs.delete(tx, wireId, id);
          audit.record(tx, "privileged", call.caller, `stopped the bridge ${id} of the wire ${quote(wireId)}`);
        });
        return {};
      }),
    ];
  }
}

function checkBridge(request: CreateWireBridgeRequest, url: string, limits: Limits): void {
  const { topics, publishTopic, username, passwordSecretId, caPem, clientId, start } = request;
  if (topics.length === 0 && !publishTopic)
    throw invalid("a bridge", "needs topics to take (--topic), or one to publish to (--publish)");
  if (topics.length > limits.maxSearchPatterns)
    throw overLimit("the bridge has too many topics", limits, "maxSearchPatterns");
  for (const filter of topics) checkFilter(checkName("topics", filter, limits));
  for (const [field, text] of Object.entries({ url, publish_topic: publishTopic, username, client_id: clientId }))
    if (text) checkName(field, text, limits);
  if (publishTopic && !topicFor(publishTopic, "key"))
    throw invalid(
      `the topic ${quote(publishTopic)}`,
      'must have no "+", "#" or control character; "{key}" stands for the key',
    );
  if (start && !publishTopic) throw invalid("start", "needs a topic to publish to");
  if (passwordSecretId && !username) throw invalid("a password", "needs a user name");
  if (caPem && !url.startsWith("mqtts:")) throw invalid("a CA", "needs an mqtts:// address");
  if (caPem.length > limits.maxResourceBytes) throw overLimit("the CA is too large", limits, "maxResourceBytes");
  if (caPem && !isCertificate(caPem)) throw invalid("the CA", "must be certificates in PEM, and no key");
}

function isCertificate(pem: string): boolean {
  try {
    return new X509Certificate(pem).raw.length > 0 && !pem.includes("PRIVATE KEY");
  } catch {
    return false;
  }
}
