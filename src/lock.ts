/** A lock that its holders get in the order in which they asked. */
export class Lock {
  private lastTurn: Promise<void> = Promise.resolve();

  /** Waits for the lock, and returns the function that releases it. */
  async acquire(): Promise<() => void> {
    const earlier = this.lastTurn;
    let release!: () => void;
    this.lastTurn = new Promise((resolve) => (release = resolve));
    await earlier;
    return release;
  }

  async holding<T>(work: () => Promise<T>): Promise<T> {
    const release = await this.acquire();
    try {
      return await work();
    } finally {
      release();
    }
  }
}
