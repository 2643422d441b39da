import type { MessageInitShape } from "@bufbuild/protobuf";
import { collect } from "../../base/async/collect.js";
import type { DerivedKeys } from "../../base/crypto/derived-keys.js";
import { failedPrecondition, notFound, quote } from "../../base/errors.js";
import type { LeaseTerms } from "../../core/auth/identity/leases.js";
import type { Inspection } from "../../core/store/inspection.js";
import { sealedTable } from "../../core/store/sealed-table.js";
import { jsonTable, type Reader, type Table } from "../../core/store/table.js";
import type { Transaction } from "../../core/store/transaction.js";
import type { LoginRequest_Password, UserSchema } from "../../gen/voltmesh/v1/login_api_pb.js";
import { type LoginParts, personsLease, refusedLogin, type VerifiedProof } from "./parts.js";
import { type PasswordHash, Passwords } from "./passwords.js";

export interface Passkey {
  readonly id: string;
  readonly name: string;
  readonly createdMs: number;
  /** COSE, in base64. */
  readonly publicKey: string;
  readonly counter: number;
}

export interface UserRecord {
  readonly name: string;
  readonly did: string;
  readonly password?: PasswordHash | undefined;
  /** `lastStep` is that of the last code which was taken. */
  readonly totp?: { readonly seed: string; readonly lastStep: number } | undefined;
  readonly unconfirmedSeed?: string | undefined;
  readonly passkeys: readonly Passkey[];
}

const usersTable = (keys: DerivedKeys): Table<UserRecord> => sealedTable("users", keys.secret("logins"));
const namesByIdentity = jsonTable<string>("users-by-identity");

const wrong = "the name, the password or the code is wrong";

export const sourceOfUser = (name: string): string => `user ${name}`;

/** The people who log in with a password or a passkey. An identity has at most one such name. */
export class Users {
  readonly passwords: Passwords;
  readonly #users: Table<UserRecord>;

  constructor(private readonly parts: LoginParts) {
    this.passwords = new Passwords(parts.limits);
    this.#users = usersTable(parts.derivedKeys);
  }

  get(reader: Reader, name: string): UserRecord | undefined {
    return reader.get(this.#users, name);
  }

  require(reader: Reader, name: string): UserRecord {
    const user = this.get(reader, name);
    if (!user) throw notFound(`there is no user ${quote(name)}`);
    return user;
  }

  of(reader: Reader, did: string): UserRecord | undefined {
    return this.get(reader, reader.get(namesByIdentity, did) ?? "");
  }

  async list(reader: Reader): Promise<UserRecord[]> {
    return (await collect(reader.scan(this.#users, { prefix: "" }))).map(([, user]) => user);
  }

  put(tx: Transaction, user: UserRecord): UserRecord {
    tx.put(this.#users, user.name, user);
    tx.put(namesByIdentity, user.did, user.name);
    return user;
  }

  async delete(tx: Transaction, { name, did }: UserRecord): Promise<void> {
    tx.delete(this.#users, name);
    tx.delete(namesByIdentity, did);
    await this.parts.leases.endAll(tx, sourceOfUser(name), did);
  }

  /** Neither the answer nor its time tells whether the user exists. */
  async prove(name: string, { password, otp }: LoginRequest_Password): Promise<VerifiedProof> {
    const { store, now } = this.parts;
    const stored = this.get(store, name)?.password;
    if (!(await this.passwords.matches(password, stored))) throw refusedLogin(wrong);
    const { stepOf } = await import("./totp.js");
    return (tx) => {
      const user = this.get(tx, name);
      if (!user || user.password?.hash !== stored?.hash) throw refusedLogin(wrong);
      if (!user.totp) return termsFor(user, "its password");
      if (!otp) throw failedPrecondition("otp is required: give the code from your authenticator app");
      const lastStep = stepOf(user.totp.seed, otp, now()) ?? -1;
      if (lastStep <= user.totp.lastStep) throw refusedLogin(wrong);
      return termsFor(this.put(tx, { ...user, totp: { ...user.totp, lastStep } }), "its password and a code");
    };
  }
}

export function termsFor({ name, did }: UserRecord, proof: string): LeaseTerms {
  return { did, name, source: sourceOfUser(name), because: `it gave ${proof}`, ...personsLease };
}

export function userMessage({ name, did, password, totp, passkeys }: UserRecord): MessageInitShape<typeof UserSchema> {
  return {
    username: name,
    identityDid: did,
    hasPassword: Boolean(password),
    hasTotp: Boolean(totp),
    passkeys: passkeys.map(({ id, name, createdMs }) => ({ id, name, created: BigInt(createdMs) })),
  };
}

export async function checkUsers(inspection: Inspection, keys: DerivedKeys): Promise<void> {
  inspection.derives(namesByIdentity);
  for await (const [name, { did }] of inspection.records(usersTable(keys)))
    inspection.expected.put(namesByIdentity, did, name);
}
