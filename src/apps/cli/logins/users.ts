import type { MessageInitShape } from "@bufbuild/protobuf";
import { Option } from "commander";
import type { VoltClient } from "../../../client/client.js";
import {
  AccountAPI,
  type ChangeUserRequestSchema,
  type ChangeUserResponse,
  type User,
  User_PasskeySchema,
  UserSchema,
} from "../../../gen/voltmesh/v1/login_api_pb.js";
import { each } from "../arguments.js";
import type { CliCommand } from "../command.js";
import { type IfMissingFlag, ifMissingOption, unlessPresent } from "../if-missing.js";
import { emitJson, emitLine, emitList, jsonOf, tell, timeText } from "../output.js";
import { didOf } from "../people.js";
import { askNewPassword, askSecret } from "../prompts.js";
import { addRemoval } from "./removal.js";

type Change = MessageInitShape<typeof ChangeUserRequestSchema>["change"];

interface AddFlags extends IfMissingFlag {
  readonly group?: string[];
  readonly identity?: string;
}

const change = (client: VoltClient, username: string | undefined, what: Change): Promise<ChangeUserResponse> =>
  client.service(AccountAPI).changeUser({ username, change: what });

export function addUserCommands(program: CliCommand): void {
  const user = program.command("user").description("let people log in with a password, a code or a passkey");

  user
    .command("add")
    .description("make a user, and print its DID; it asks for the password, or reads a line of stdin")
    .argument("<name>")
    .option("--group <group>", "put it in this group; repeatable", each)
    .option("--identity <who>", "log in as this identity, such as owner (default: a new one)")
    .addOption(ifMissingOption("user"))
    .clientAction(async ({ client, json }, username: string, { group = [], identity, ifMissing }: AddFlags) => {
      const api = client.service(AccountAPI);
      const groups = await Promise.all(group.map((name) => didOf(client, name)));
      const identityDid = identity && (await didOf(client, identity));
      const request = { username, groups, identityDid, password: await askNewPassword() };
      const made = (
        (await api.createUser(request).catch(unlessPresent(ifMissing))) ?? (await api.getUser({ username }))
      ).user as User;
      await (json ? emitJson(jsonOf(UserSchema, made)) : emitLine(made.identityDid));
    });

  user
    .command("password")
    .description("set a password, which ends that user's other sessions")
    .argument("[name]", "(default: you)")
    .option("--remove", "leave only the passkeys")
    .clientAction(async ({ client }, name: string | undefined, { remove }: { remove?: boolean }) => {
      if (remove) await change(client, name, { case: "removePassword", value: true });
      else await change(client, name, { case: "password", value: await askNewPassword() });
    });

  user
    .command("totp")
    .description("print a seed for an authenticator app; once it is confirmed, the password needs a code too")
    .argument("[name]", "(default: you)")
    .option("--confirm <code>", "a code from that seed (default: ask, on a terminal)")
    .addOption(new Option("--remove", "need no code any more").conflicts("confirm"))
    .clientAction(async ({ client, json }, name: string | undefined, flags: { confirm?: string; remove?: boolean }) => {
      if (flags.remove) return void (await change(client, name, { case: "removeTotp", value: true }));
      if (flags.confirm === undefined) {
        const { totpUri } = await change(client, name, { case: "beginTotp", value: true });
        await (json ? emitJson({ uri: totpUri }) : emitLine(totpUri));
        tell(
          `Give your app that address, or the secret in it.${process.stdin.isTTY ? "" : " Then run this again with --confirm CODE."}`,
        );
        if (!process.stdin.isTTY) return;
      }
      const code = flags.confirm ?? (await askSecret("The code that it shows: "));
      await change(client, name, { case: "confirmTotp", value: code });
      tell("From now on the password needs a code too.");
    });

  user
    .command("passkeys")
    .description("list a user's passkeys; the console adds them")
    .argument("[name]", "(default: you)")
    .option("--remove <id>", "delete that one")
    .clientAction(async ({ client, json }, username: string | undefined, { remove }: { remove?: string }) => {
      const { user: found } = await (remove === undefined
        ? client.service(AccountAPI).getUser({ username })
        : change(client, username, { case: "removePasskey", value: remove }));
      await emitList(User_PasskeySchema, found?.passkeys ?? [], json, ({ id, created, name }) => [
        id,
        timeText(created),
        name,
      ]);
    });

  user
    .command("ls")
    .description("list the users, and how each logs in")
    .clientAction(async ({ client, json }) => {
      const { users } = await client.service(AccountAPI).listLogins({});
      await emitList(UserSchema, users, json, ({ username, identityDid, hasPassword, hasTotp, passkeys }) => [
        username,
        identityDid,
        [hasPassword && "password", hasTotp && "code", passkeys.length > 0 && "passkey"].filter(Boolean).join(", "),
      ]);
    });

  addRemoval(user, "user");
}
