/** What a `volt:api-call` rule can name. docs/access.md says what each allows. */
export const privileges = [
  "volt:add-relay",
  "volt:delete-access",
  "volt:delete-did",
  "volt:delete-identity",
  "volt:did-registry",
  "volt:expose",
  "volt:get-access",
  "volt:get-parameters",
  "volt:get-policy",
  "volt:get-sessions",
  "volt:get-status",
  "volt:host-server",
  "volt:invite",
  "volt:read-audit",
  "volt:save-access",
  "volt:save-identity",
  "volt:save-mirrored-link",
  "volt:save-parameters",
  "volt:save-session",
  "volt:save-symbolic-link",
  "volt:save-verifiable-credential",
  "volt:set-access-request-decision",
  "volt:set-policy",
  "volt:shutdown",
] as const;

export type Privilege = (typeof privileges)[number];
