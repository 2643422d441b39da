import type { DescService } from "@bufbuild/protobuf";
import { challengeAnswer } from "../base/crypto/challenge.js";
import { deriveDid } from "../base/crypto/did.js";
import { didDocument } from "../base/crypto/did-document.js";
import { signText } from "../base/crypto/keys.js";
import { Code, failedPrecondition, hasCode, messageOf, permissionDenied } from "../base/errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import { type ServiceClient, serviceClient } from "../rpc/service-client.js";
import { Channel, type ChannelOptions } from "./channel.js";
import { addressesOf, type RelayAddress } from "./config.js";
import { dialerFor } from "./dial.js";
import { TokenSigner } from "./token-signer.js";

export interface RelayUser extends ChannelOptions {
  readonly name: string;
  readonly now: () => number;
}

/** A caller's or a target's connection to a relay. It gets a session there only if the relay asks for one. */
export class RelayClient {
  readonly api = this.service(VoltAPI);
  readonly #channel: Channel;
  #tokens: TokenSigner;
  #enrolling: Promise<void> | undefined;

  constructor(
    private readonly relay: RelayAddress,
    private readonly user: RelayUser,
    /** A session that this key got there earlier. */
    public sessionId?: string,
  ) {
    const dialers = addressesOf(relay).map((address) => dialerFor(address, "relay", user.limits.connectTimeoutMs));
    this.#channel = new Channel({ id: relay.id, dialers, caPem: relay.ca_pem, fingerprint: relay.fingerprint }, user);
    this.#tokens = this.#newTokens();
  }

  /** The address that answered, or else the first. */
  get address(): string {
    return this.#channel.dialer?.name ?? this.relay.address;
  }

  /** Known once it has connected, even if it was given only a fingerprint. */
  get caPem(): string | undefined {
    return this.#channel.trustedPem;
  }

  /** Calls in the `background` do not keep the process alive. */
  service<S extends DescService>(service: S, background = false): ServiceClient<S> {
    return serviceClient(service, (method, signal) =>
      this.#channel.open(method, () => this.#tokens.bearer(), signal, background),
    );
  }

  /** Runs `attempt`. If the relay refuses it as unauthenticated, enrols and runs it once more. */
  async withEnrolment<T>(attempt: () => Promise<T>): Promise<T> {
    try {
      return await attempt();
    } catch (error) {
      if (!hasCode(error, Code.Unauthenticated)) throw error;
    }
    await this.enrol();
    return attempt();
  }

  /** Gets a live session, or says what is needed for one. */
  enrol(): Promise<void> {
    this.#enrolling ??= this.#enrol().finally(() => {
      this.#enrolling = undefined;
    });
    return this.#enrolling;
  }

  close(): void {
    this.#channel.close();
  }

  async #enrol(): Promise<void> {
    const { key, name, limits } = this.user;
    const { challenge_code: code, exchange_token: invitation } = this.relay;
    const options = { signal: AbortSignal.timeout(limits.handshakeMs) };
    // A node from before `time` does not say whether it is a relay.
    const { time, hasRelay } = await this.api.checkCompatibility({}, options);
    if (time && !hasRelay) throw failedPrecondition(`${this.address} is not a relay; start it with --relay`);
    // Send a DID document, which names the DID: a relay must know a node by the node's own DID.
    const document = didDocument(deriveDid(key), [key]);
    const request = {
      clientIdentifier: { case: "didDocument", value: document } as const,
      didDocumentSignature: signText(key, document),
      clientName: name,
      challenge: code && challengeAnswer(code, key),
    };
    const { decision, sessionId } = await this.api
      .authenticate({ ...request, exchangeToken: invitation }, options)
      // A spent invitation would hide the real cause, such as a revocation.
      .catch((error: unknown) =>
        invitation && messageOf(error).includes("used or expired")
          ? this.api.authenticate(request, options)
          : Promise.reject(error),
      );
    if (decision !== PolicyDecision.PERMIT) {
      const remedy = invitation
        ? "the invitation is unknown, used or expired, so bring a new one"
        : code
          ? "it did not take the challenge code"
          : 'bring an invitation to it, or its code as "challenge_code"';
      const advice =
        decision === PolicyDecision.PROMPT
          ? `${remedy}, or have its owner run \`voltmesh approve ${sessionId.replace(/[^\w-]/g, "").slice(0, 64)}\``
          : `it turned this key down. If the key was revoked, only its owner can approve it again; otherwise ${remedy}`;
      throw permissionDenied(`${this.address} serves only those whom it has approved; ${advice}`);
    }
    this.sessionId = sessionId;
    this.#tokens = this.#newTokens();
  }

  #newTokens(): TokenSigner {
    return new TokenSigner(this.user.key, this.relay.id, this.sessionId, this.user.now, this.relay.pass);
  }
}
