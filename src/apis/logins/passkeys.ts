import { isIP } from "node:net";
import type { AuthenticationResponseJSON, RegistrationResponseJSON } from "@simplewebauthn/server";
import { invalid, messageOf, quote } from "../../base/errors.js";
import { checkName } from "../../base/names.js";
import type { ChangeUserRequest_NewPasskey, LoginRequest_Answer } from "../../gen/voltmesh/v1/login_api_pb.js";
import { type LoginParts, refusedLogin, type VerifiedProof } from "./parts.js";
import { LoginTickets } from "./tickets.js";
import { type Passkey, termsFor, type UserRecord, type Users } from "./users.js";

/** What the browser's answer must be for. */
interface Expected {
  readonly expectedChallenge: string;
  readonly expectedOrigin: string;
  readonly expectedRPID: string;
}

interface Challenge {
  readonly optionsJson: string;
  readonly ticket: string;
}

const library = (): Promise<typeof import("@simplewebauthn/server")> => import("@simplewebauthn/server");
const notKnown = "the passkey is not one of this node's, or its answer is not good";

/** WebAuthn. A passkey identifies its user, so a login neither asks for nor reveals a name. User verification is required. */
export class Passkeys {
  readonly #logins: LoginTickets<Expected>;
  readonly #additions: LoginTickets<Expected & { readonly did: string }>;

  constructor(
    private readonly parts: LoginParts,
    private readonly users: Users,
    private readonly isOwnOrigin: (origin: URL) => boolean,
  ) {
    this.#logins = new LoginTickets(parts);
    this.#additions = new LoginTickets(parts);
  }

  async beginAdding({ name, did, passkeys }: UserRecord, origin: string): Promise<Challenge> {
    const relyingParty = this.#relyingPartyOf(origin);
    const { store, tree } = this.parts;
    const options = await (await library()).generateRegistrationOptions({
      rpID: relyingParty.expectedRPID,
      rpName: tree.get(store, tree.rootId)?.name ?? "",
      userName: name,
      userDisplayName: name,
      userID: new TextEncoder().encode(did),
      excludeCredentials: passkeys.map(({ id }) => ({ id })),
      authenticatorSelection: { residentKey: "required", userVerification: "required" },
    });
    const ticket = this.#additions.issue({ ...relyingParty, expectedChallenge: options.challenge, did });
    return { optionsJson: JSON.stringify(options), ticket };
  }

  finishAdding({ did }: UserRecord, { ticket, responseJson, name }: ChangeUserRequest_NewPasskey): Promise<Passkey> {
    checkName("add_passkey.name", name || "passkey", this.parts.limits);
    return this.#additions.redeem(ticket, async (expected) => {
      try {
        if (expected.did !== did) throw new Error("it was begun for another user");
        const response = JSON.parse(responseJson) as RegistrationResponseJSON;
        const { registrationInfo } = await (await library()).verifyRegistrationResponse({ ...expected, response });
        if (!registrationInfo) throw new Error("its signature is wrong");
        const { id, publicKey, counter } = registrationInfo.credential;
        const key = Buffer.from(publicKey).toString("base64");
        return { id, name: name || "passkey", createdMs: this.parts.now(), publicKey: key, counter };
      } catch (error) {
        throw invalid("add_passkey", `is refused: ${quote(messageOf(error))}`);
      }
    });
  }

  async beginLogin(origin: string): Promise<Challenge> {
    const relyingParty = this.#relyingPartyOf(origin);
    const options = await (await library()).generateAuthenticationOptions({
      rpID: relyingParty.expectedRPID,
      userVerification: "required",
    });
    const ticket = this.#logins.issue({ ...relyingParty, expectedChallenge: options.challenge });
    return { optionsJson: JSON.stringify(options), ticket };
  }

  prove({ ticket, answer }: LoginRequest_Answer): Promise<VerifiedProof> {
    const { users } = this;
    return this.#logins.redeem(ticket, async (expected) => {
      const { did, id, counter } = await this.#check(answer, expected).catch(() =>
        Promise.reject(refusedLogin(notKnown)),
      );
      return (tx) => {
        const user = users.of(tx, did);
        if (!user?.passkeys.some((each) => each.id === id)) throw refusedLogin(notKnown);
        const passkeys = user.passkeys.map((each) =>
          each.id === id ? { ...each, counter: Math.max(counter, each.counter) } : each,
        );
        return termsFor(users.put(tx, { ...user, passkeys }), "a passkey");
      };
    });
  }

  async #check(answer: string, expected: Expected): Promise<{ did: string; id: string; counter: number }> {
    const response = JSON.parse(answer) as AuthenticationResponseJSON;
    const did = Buffer.from(response.response.userHandle ?? "", "base64url").toString();
    const passkey = this.users.of(this.parts.store, did)?.passkeys.find(({ id }) => id === response.id);
    if (!passkey) throw new Error("unknown");
    const credential = { ...passkey, publicKey: new Uint8Array(Buffer.from(passkey.publicKey, "base64")) };
    const { verified, authenticationInfo } = await (await library()).verifyAuthenticationResponse({
      ...expected,
      response,
      credential,
    });
    if (!verified) throw new Error("not signed");
    return { did, id: passkey.id, counter: authenticationInfo.newCounter };
  }

  /** The caller supplies the origin. If any origin were accepted, a passkey could be phished. */
  #relyingPartyOf(given: string): Omit<Expected, "expectedChallenge"> {
    const url = URL.canParse(given) ? new URL(given) : undefined;
    if (!url || !(this.isOwnOrigin(url) || this.parts.parameters.current.httpOrigins.includes(url.origin)))
      throw invalid("the origin", `${quote(given)} is not the node's HTTP port, and not named in http_origins`);
    if (isIP(url.hostname) || url.hostname.startsWith("["))
      throw invalid("a passkey", "needs a host name, and not an IP address; on the node's own machine, use localhost");
    return { expectedOrigin: url.origin, expectedRPID: url.hostname };
  }
}
