import { parsePublicKey } from "../../base/crypto/keys.js";
import { invalid, permissionDenied } from "../../base/errors.js";
import { LoginAPI, type LoginRequest } from "../../gen/voltmesh/v1/login_api_pb.js";
import type { Credentials } from "../../rpc/exchange.js";
import { allowNarrowed, type Route, unary } from "../../rpc/route.js";
import { accountRoutes } from "./account-routes.js";
import { Issuers } from "./issuers.js";
import { leaseMessage, leaseRoutes } from "./lease-routes.js";
import { OidcLogins } from "./oidc.js";
import type { LoginParts, VerifiedProof } from "./parts.js";
import { Passkeys } from "./passkeys.js";
import { Roles } from "./roles.js";
import { LoginThrottle } from "./throttle.js";
import { userRoutes } from "./user-routes.js";
import { Users } from "./users.js";

const anyone = { access: "anyone" } as const;

/** Every login method. Each verifies its proof, and then one transaction consumes it and opens a session. */
export function loginRoutes(parts: LoginParts): Route[] {
  const { store, leases, authenticator, limits, now } = parts;
  const users = new Users(parts);
  const issuers = new Issuers(parts);
  const throttle = new LoginThrottle(limits, now);
  const roles = new Roles(parts, issuers);
  const oidc = new OidcLogins(parts, issuers);
  const passkeys = new Passkeys(parts, users, (origin) => parts.addresses.isOwnOrigin(origin));

  function prove({ proof }: LoginRequest, username: string, credentials: Credentials): Promise<VerifiedProof> {
    if (proof.case === "role") return roles.prove(proof.value, credentials);
    if (proof.case === "password") return users.prove(username, proof.value);
    if (proof.case === "oidc") return oidc.prove(proof.value);
    if (proof.case === "passkey") return passkeys.prove(proof.value);
    throw invalid("role, password, oidc or passkey", "is required");
  }

  return [
    unary(LoginAPI.method.login, anyone, async (request, { credentials }) => {
      const { proof, publicKey } = request;
      const { address } = credentials;
      const key = publicKey
        ? authenticator.provenKey(credentials, [parsePublicKey(publicKey, "public_key")])
        : undefined;
      const username = proof.case === "password" ? proof.value.username.trim().normalize().toLowerCase() : undefined;
      // Nobody can guess a secret id or a passkey's signature, and a throttle would let anyone lock their holders out.
      const onSuccess =
        proof.case === "password" || proof.case === "oidc" ? throttle.attempt(address, username) : undefined;
      const verified = await prove(request, username ?? "", credentials);
      const { session, token } = await store.write(async (tx) => {
        const terms = await verified(tx);
        if (parts.identities.isBarred(tx, terms.did))
          throw permissionDenied("this identity has been revoked; the node's owner can run `voltmesh reinstate`");
        return leases.open(tx, terms, { key, address });
      });
      onSuccess?.();
      return { lease: leaseMessage(session, now()), token };
    }),

    unary(LoginAPI.method.getLoginOptions, anyone, async () => ({
      oidcProviders: (await oidc.providers()).map(({ name }) => name),
    })),
    unary(LoginAPI.method.beginOidcLogin, anyone, (request) => oidc.begin(request)),
    unary(LoginAPI.method.beginPasskeyLogin, anyone, ({ origin }) => passkeys.beginLogin(origin)),
    ...allowNarrowed(leaseRoutes(parts)),
    ...accountRoutes(parts, { roles, users, issuers }),
    ...userRoutes(parts, users, passkeys),
  ];
}
