package replica

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"winnow/internal/config"
	"winnow/internal/periodic"
	"winnow/internal/replication"
)

// A failure is followed by a pause, which doubles while there is no lasting success.
const (
	firstPause = 100 * time.Millisecond
	// maxPause is short, since the primary keeps little of its stream for a replica that is away.
	maxPause = time.Second
	// These are for a failure that has cost the primary a snapshot, and will cost it another.
	firstCostlyPause = time.Second
	maxCostlyPause   = 5 * time.Minute

	// lasting is how long a link must have been up for the pauses to start afresh.
	lasting = time.Minute
	// ackPeriod is how often the primary hears from its replica.
	ackPeriod = time.Second
)

// launch starts the goroutine that follows. The caller holds control.
func (f *Follower) launch() {
	ctx, cancel := context.WithCancel(context.Background())
	f.mu.Lock()
	f.cancel = cancel
	f.status.state = replication.LinkConnecting
	f.mu.Unlock()
	f.Logger.Info().Str("primary", f.position.primary).Msg("following a primary: refusing writes")
	f.running.Go(func() { f.run(ctx) })
}

// run makes one attempt after another, until ctx ends.
func (f *Follower) run(ctx context.Context) {
	var last attemptResult
	pause, costlyPause := firstPause, firstCostlyPause
	for {
		a := attempt{Follower: f, missingBefore: last.missing}
		err := a.run(ctx)
		last = a.attemptResult
		if ctx.Err() != nil {
			return
		}
		if !last.upAt.IsZero() {
			pause = firstPause
		}
		if !last.upAt.IsZero() && time.Since(last.upAt) > lasting {
			costlyPause = firstCostlyPause
		}
		wait := pause
		pause = min(2*pause, maxPause)
		if last.tookSnapshot && f.position.id == "" {
			wait = costlyPause
			costlyPause = min(2*costlyPause, maxCostlyPause)
		}
		f.noteFailure(err, wait)
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// noteFailure logs a problem once, however often it comes in a row. All failures of the network count as one.
func (f *Follower) noteFailure(err error, wait time.Duration) {
	var repeated bool
	f.changeStatus(func(st *status) {
		if st.state == replication.LinkUp {
			st.downSince = time.Now()
		}
		repeated = st.problem == err.Error() || st.broken && isBroken(err)
		st.broken = isBroken(err)
		st.state = replication.LinkWaiting
		st.problem = err.Error()
	})
	if !repeated {
		f.Logger.Warn().Err(err).Str("primary", f.position.primary).Stringer("retry", wait).Msg("the link to the primary is down")
	}
}

// An attempt is the life of one connection to the primary.
type attempt struct {
	*Follower
	attemptResult
	missingBefore uint64 // as attemptResult.missing, of the attempt before

	link       *link
	shownSizes []config.Pair  // the primary's settings for new filters
	sizedFrom  *config.Config // the settings that fill in the rest, as of the last batch
	// acknowledged is the offset to tell the primary, or -1 before the stream begins.
	acknowledged atomic.Int64
}

// An attemptResult is what the next attempt must know.
type attemptResult struct {
	tookSnapshot bool
	missing      uint64    // items that the snapshot's cuckoo filters claimed and did not hold
	upAt         time.Time // zero if the link never came up
}

// run returns why the connection has ended.
func (a *attempt) run(ctx context.Context) error {
	if err := a.checkLog(); err != nil {
		return err
	}
	a.changeStatus(func(st *status) { st.state = replication.LinkConnecting })
	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	if err := a.connect(ctx, &helpers); err != nil {
		return err
	}
	offer, err := a.handshake()
	if err != nil {
		return err
	}
	a.acknowledged.Store(-1)
	helpers.Go(func() { periodic.Run(ctx.Done(), ackPeriod, nil, a.showLife) })
	if offer.full {
		a.tookSnapshot = true
		if err := a.takeSnapshot(ctx, offer); err != nil {
			return err
		}
	}
	return a.stream(ctx, offer)
}

// checkLog keeps the copy from getting ahead of a log that cannot be written.
func (a *attempt) checkLog() error {
	if err := a.Files.WriteError(); err != nil {
		return fmt.Errorf("the log cannot be written: %w", err)
	}
	return nil
}

func (a *attempt) timeout() time.Duration { return a.Config().Primary.Timeout }

// connect makes the link, which is closed when ctx ends.
func (a *attempt) connect(ctx context.Context, helpers *sync.WaitGroup) error {
	dialing, cancel := context.WithTimeout(ctx, a.timeout())
	defer cancel()
	conn, err := a.Dial(dialing, a.position.primary)
	if _, isNetwork := errors.AsType[*net.OpError](err); isNetwork {
		return &brokenError{err}
	}
	if err != nil {
		return err
	}
	helpers.Go(func() {
		<-ctx.Done()
		_ = conn.Close()
	})
	a.link = newLink(conn, a.timeout, &a.lastRead)
	return nil
}

func (a *attempt) handshake() (offer, error) {
	settings := a.Config().Primary
	err := a.link.greet(settings, a.Port)
	if isBroken(err) && !settings.TLS && !a.position.whole {
		return offer{}, fmt.Errorf("%w (if that port is for TLS, set tls-replication)", err)
	}
	if err != nil {
		return offer{}, err
	}
	if a.shownSizes, err = a.link.askSizes(); err != nil {
		return offer{}, err
	}
	return a.link.askToSync(a.position.id, a.position.offset)
}

// showLife keeps the primary from dropping the link. It leaves a failure for the reader to meet.
func (a *attempt) showLife() {
	if offset := a.acknowledged.Load(); offset >= 0 {
		_ = a.link.acknowledge(offset)
	} else {
		_ = a.link.write([]byte("\n"))
	}
}
