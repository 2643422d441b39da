import { startAuthentication } from "@simplewebauthn/browser";
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import { hasCode } from "../../../base/errors.js";
import { type ClientConfig, Code } from "../../../client/browser/index.js";
import { Button, Form, Notices } from "../actions.js";
import { Problem, Text } from "../components.js";
import { retryMs } from "../hooks.js";
import { goTo, logIn, providers } from "../session.js";

export function SignInView({
  why,
  onSignedIn,
}: {
  readonly why: string;
  onSignedIn(config: ClientConfig): void;
}): VNode {
  // Undefined while the node cannot be looked up, as when it is not discoverable. Only a link works then.
  const [offered, setOffered] = useState<string[]>();
  const [needsCode, setNeedsCode] = useState(false);
  const [tries, setTries] = useState(0);
  useEffect(() => void providers().then(setOffered, () => setTimeout(() => setTries(tries + 1), 2 * retryMs)), [tries]);

  const byPassword = (value: Record<string, string>): Promise<void> =>
    logIn(() => ({ case: "password", value })).then(onSignedIn, (error: unknown) =>
      hasCode(error, Code.FailedPrecondition) && !needsCode ? setNeedsCode(true) : Promise.reject(error),
    );
  const byPasskey = (): Promise<void> =>
    logIn(async (api) => {
      const { optionsJson, ticket } = await api.beginPasskeyLogin({ origin: location.origin });
      const answer = JSON.stringify(await startAuthentication({ optionsJSON: JSON.parse(optionsJson) }));
      return { case: "passkey", value: { ticket, answer } };
    }).then(onSignedIn);

  return (
    <main class="sign-in">
      <div class="card stack">
        <Notices>
          <h1>You are not signed in</h1>
          <Problem of={why} />
          {offered && (
            <Form class="stack" onSubmit={byPassword}>
              <input
                name="username"
                aria-label="User name"
                placeholder="User name"
                autocomplete="username"
                autocapitalize="off"
                onInput={() => setNeedsCode(false)}
                required
              />
              <input
                name="password"
                type="password"
                aria-label="Password"
                placeholder="Password"
                autocomplete="current-password"
                required
              />
              {needsCode && (
                <input
                  name="otp"
                  aria-label="Code"
                  placeholder="The code from your authenticator app"
                  inputMode="numeric"
                  autocomplete="one-time-code"
                  required
                  ref={(input) => (input?.value === "" ? input.focus() : undefined)}
                />
              )}
              <button type="submit" class="main">
                Sign in
              </button>
              <Button onClick={byPasskey}>Use a passkey</Button>
              {offered.map((name) => (
                <Button key={name} onClick={() => goTo(name)}>
                  Sign in with <Text of={name} />
                </Button>
              ))}
            </Form>
          )}
          <p class="quiet">
            {offered ? "Or run" : "Run"} <code>voltmesh console</code> in a terminal, and open the link that it prints.
            Each link works once.
          </p>
        </Notices>
      </div>
    </main>
  );
}
