/** Another node, and the codes with which this one joins it. */
export interface PeerContact {
  readonly voltJson: string;
  readonly exchangeToken: string;
  readonly challengeCode: string;
}
