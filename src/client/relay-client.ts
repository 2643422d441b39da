import type { KeyObject } from "node:crypto";
import { challengeAnswer } from "../crypto/challenge.js";
import { deriveDid } from "../crypto/did.js";
import { didDocument } from "../crypto/did-document.js";
import { signText } from "../crypto/keys.js";
import { Code, hasCode, VoltError } from "../errors.js";
import { VoltAPI } from "../gen/tdx/volt_api/volt/v1/volt_api_pb.js";
import { PolicyDecision } from "../gen/tdx/volt_api/volt/v1/volt_pb.js";
import type { Limits } from "../limits.js";
import { Channel } from "./channel.js";
import { type RelayContact, relayIdOf } from "./config.js";
import { type ServiceClient, serviceClient } from "./service.js";
import { Tokens } from "./tokens.js";

export interface RelayUser {
  readonly key: KeyObject;
  readonly name: string;
  readonly limits: Limits;
  readonly now: () => number;
}

/** A caller's or a target's connection to a relay. It gets a session there only if the relay asks for one. */
export class RelayClient {
  readonly #channel: Channel;
  readonly #api: ServiceClient<typeof VoltAPI>;
  #tokens: Tokens;
  #enrolling: Promise<void> | undefined;

  constructor(
    private readonly relay: RelayContact,
    private readonly user: RelayUser,
  ) {
    this.#channel = new Channel({ id: relayIdOf(relay), address: relay.address, caPem: relay.ca_pem }, user.limits);
    this.#tokens = this.#tokensFor(undefined);
    this.#api = serviceClient(VoltAPI, async (method) => this.#channel.open(method, this.#tokens.bearer()));
  }

  /** Runs `attempt`. If the relay turns it away as a stranger, enrols and runs it once more. */
  async use<T>(attempt: (api: ServiceClient<typeof VoltAPI>) => Promise<T>): Promise<T> {
    try {
      return await attempt(this.#api);
    } catch (error) {
      if (!hasCode(error, Code.Unauthenticated)) throw error;
    }
    this.#enrolling ??= this.#enrol().finally(() => {
      this.#enrolling = undefined;
    });
    await this.#enrolling;
    return attempt(this.#api);
  }

  close(): void {
    this.#channel.close();
  }

  async #enrol(): Promise<void> {
    const { key, name, limits } = this.user;
    const { address, challenge_code: code } = this.relay;
    // By document, which names the DID: a node must be known to its relay by its own.
    const document = didDocument(deriveDid(key), [key]);
    const { decision, sessionId } = await this.#api.authenticate(
      {
        clientIdentifier: { case: "didDocument", value: document },
        didDocumentSignature: signText(key, document),
        clientName: name,
        challenge: code && challengeAnswer(code, key),
      },
      { signal: AbortSignal.timeout(limits.handshakeMs) },
    );
    if (decision === PolicyDecision.PERMIT) this.#tokens = this.#tokensFor(sessionId);
    else {
      const advice = code
        ? "it did not take the challenge code"
        : 'add its code to the relay\'s file, as "challenge_code"';
      throw new VoltError(
        Code.PermissionDenied,
        `${address} is not a relay, or serves only those whom it has approved; ${advice}`,
      );
    }
  }

  #tokensFor(sessionId: string | undefined): Tokens {
    return new Tokens(this.user.key, this.#channel.endpoint.id, sessionId, this.user.now);
  }
}
