import { commonNeeds, type Needs } from "../../core/feature.js";

export const needs = [
  ...commonNeeds,
  "ownerId",
  "authorization",
  "quotas",
  "encryption",
  "folders",
  "blobStore",
  "storedWires",
] as const;

export type Given = Needs<typeof needs>;
