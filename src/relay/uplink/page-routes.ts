// How a browser's page gets through this node's closed relays.

import { createPublicKey, randomUUID } from "node:crypto";
import { publicKeyPem } from "../../base/crypto/keys.js";
import {
  failedPrecondition,
  invalid,
  notFound,
  permissionDenied,
  quote,
  toVoltError,
  unavailable,
} from "../../base/errors.js";
import type { Core } from "../../core/core.js";
import type { InvokeRequest } from "../../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { MeshAPI } from "../../gen/voltmesh/v1/mesh_api_pb.js";
import { WebAPI } from "../../gen/voltmesh/v1/web_api_pb.js";
import { type Route, unary } from "../../rpc/route.js";
import { type Pass, pagePassPrefix, parsePass, signerOf, signPass } from "../pass.js";
import type { InvokeCall } from "../tunnel-route.js";
import type { UplinkTarget } from "./settings.js";
import type { Uplink } from "./uplink.js";
import type { Uplinks } from "./uplinks.js";

interface Parts extends Pick<Core, "store" | "audit" | "now"> {
  readonly target: UplinkTarget;
  readonly uplinks: Uplinks;
  readonly passes: { requireNotWithdrawn(pass: Pass): void };
}

const usualLifeSeconds = 90 * 24 * 60 * 60;

function relayOf({ uplinks }: Parts, relayId: string): NonNullable<Uplink["relay"]> {
  const uplink = uplinks.get(relayId);
  if (!uplink) throw notFound(`relay_id: this node does not use the relay ${quote(relayId)}`);
  if (!uplink.relay || !uplink.attachment) throw unavailable("this node is not attached to that relay now");
  return uplink.relay;
}

export function pagePassRoutes(parts: Parts): Route[] {
  const { target, audit, now } = parts;
  const options = { access: { privilege: "volt:add-relay" } };
  return [
    unary(MeshAPI.method.createPagePass, options, async ({ relayId, ttlSeconds }, { caller, signal }) => {
      const relay = relayOf(parts, relayId);
      if (!relay.sessionId)
        throw failedPrecondition("this node has no session on that relay; an open relay needs no pass");
      const { signingKey: key, nodeId } = target;
      const expiresMs = Math.floor(now()) + 1000 * (ttlSeconds || usualLifeSeconds);
      const id = pagePassPrefix + randomUUID();
      const { url } = await relay.service(WebAPI).getHttpAddress({}, { signal });
      const pass = signPass(signerOf(key), relayId, { id, targetId: nodeId, expiresMs });
      await audit.note("grant", caller, `made the pass ${id} for the relay ${relayId}`);
      const contact = { id: nodeId, public_key: publicKeyPem(key), relay: { id: relayId, http_address: url, pass } };
      return { id, expires: BigInt(expiresMs), contactJson: JSON.stringify(contact) };
    }),

    unary(MeshAPI.method.withdrawPagePass, options, async ({ relayId, id }, { caller, signal }) => {
      if (!new RegExp(`^${pagePassPrefix}[\\da-f-]{36}$`).test(id))
        throw invalid("id", `must be all of a pass's id, which begins with ${quote(pagePassPrefix)}`);
      await relayOf(parts, relayId)
        .service(MeshAPI)
        .withdrawPasses({ ids: [id] }, { signal });
      await audit.note("grant", caller, `withdrew the pass ${quote(id)} for the relay ${relayId}`);
      return {};
    }),
  ];
}

/** Carries a page's tunnel to one of this node's relays, unread. The page needs a session here, and this node's pass for there. */
export async function forwardPage(parts: Parts, first: InvokeRequest, call: InvokeCall): Promise<void> {
  const { target, uplinks, passes, store } = parts;
  const [found] = uplinks.all.flatMap(({ settings: { relay } }) => {
    const pass = parsePass(call.credentials.onwardPass ?? "", relay.id);
    return pass?.isSignedBy(createPublicKey(target.signingKey)) ? { pass, relayId: relay.id } : [];
  });
  if (!found || !call.caller || first.targetDid.join() !== found.pass.targetId)
    throw permissionDenied("to go on from here takes a session, and this node's pass to that target");
  const { pass, relayId } = found;
  const check = (): void => {
    passes.requireNotWithdrawn(pass);
    if (pass.expiresMs > 0 && store.clock.hasEnded(pass.expiresMs)) throw permissionDenied("your pass has expired");
  };
  check();
  call.hold(check);

  const onward = await relayOf(parts, relayId).api.invoke({ signal: call.signal });
  async function sendRequests(): Promise<void> {
    onward.post({ token: first.token, targetDid: first.targetDid });
    for (let frame = await call.read(); frame; frame = await call.read()) {
      onward.post({ iv: frame.iv, requestPayload: frame.requestPayload, clientEnd: frame.clientEnd });
      // The relay's own error comes by the other half.
      if (
        !(await onward.ready().then(
          () => true,
          () => false,
        ))
      )
        return;
    }
  }
  sendRequests().catch((error: unknown) => call.abort(toVoltError(error)));
  try {
    for (let frame = await onward.read(); frame; frame = await onward.read()) {
      const { keyExchange, iv, responsePayload, serverEnd } = frame;
      await call.send({ keyExchange, iv, responsePayload, serverEnd });
    }
  } finally {
    onward.cancel();
  }
}
