package carry

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/cmd/winnow/internal/output"
	"winnow/cmd/winnow/internal/progress"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/dump"
	"winnow/internal/exportfile"
	"winnow/internal/filter/static"
	"winnow/internal/packfile"
	"winnow/internal/slab"
)

const (
	temporaryInfix = "~winnow-import~"
	// temporaryLife is how long a temporary key outlives a run that was killed.
	temporaryLife = 10 * time.Minute
)

// Import gives the key the value in the file. It loads that under a temporary name, and
// renames it once the file has proved sound and the server has all of it.
func (j Job) Import(ctx context.Context) error {
	file, size, err := j.open()
	if err != nil {
		return err
	}
	defer file.Close()
	client, err := j.Server.Connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	if !j.Replace && client.Exists(ctx, j.Key).Val() > 0 { // only to save time, since the rename decides
		return j.errTaken()
	}
	a := arrival{Job: j, client: client, temporary: remote.TemporaryName(j.Key, temporaryInfix)}
	defer a.discard(ctx)
	bar := progress.Bytes(j.Notes, j.Key, size)
	err = a.fill(ctx, io.TeeReader(file, bar))
	bar.Close()
	if err != nil {
		return fmt.Errorf("%q is left as it was: %w", j.Key, err)
	}
	// An interruption no longer counts: a rename that is cut short leaves its outcome unknown.
	if err := a.rename(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	_, err = fmt.Fprintf(j.Out, "imported %q\n", j.Key)
	return err
}

func (j Job) errTaken() error {
	return fmt.Errorf("%s already has a key %q: --replace overwrites it", j.Server, j.Key)
}

// open returns the file, and its size or 0.
func (j Job) open() (io.ReadCloser, int64, error) {
	if j.Path == output.Standard {
		return io.NopCloser(j.In), 0, nil
	}
	info, err := os.Stat(j.Path)
	if err != nil {
		return nil, 0, err
	}
	if info.IsDir() {
		return nil, 0, fmt.Errorf("%s is a directory", j.Path)
	}
	file, err := os.Open(j.Path)
	return file, info.Size(), err
}

// An arrival is a value on its way to a temporary key.
type arrival struct {
	Job
	client    *redis.Client
	temporary string
}

// fill reads in another goroutine, because nothing can interrupt a read from a pipe.
// After an interruption that goroutine may still be running, but it can send nothing more.
func (a arrival) fill(ctx context.Context, file io.Reader) error {
	done := make(chan error, 1)
	go func() { done <- a.sendFile(ctx, file) }()
	select {
	case <-ctx.Done():
		return errInterrupted
	case err := <-done:
		return err
	}
}

func (a arrival) sendFile(ctx context.Context, file io.Reader) error {
	var header []byte
	var sendErr error
	err := readChunks(bufio.NewReaderSize(file, 256<<10), func(chunk []byte) error {
		if header == nil {
			header = bytes.Clone(chunk)
		}
		sendErr = a.send(ctx, chunk)
		return sendErr
	})
	if sendErr != nil {
		return a.explain(ctx, sendErr)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", a.Path, err)
	}
	// A half-loaded value takes its header again, and a whole one refuses it.
	err = a.send(ctx, header)
	switch {
	case redis.HasErrorPrefix(err, "BUSYKEY"):
		return nil
	case err == nil:
		return errors.New("the server does not have the whole value: the file lacks a part, or the server lost one in a restart")
	}
	return a.explain(ctx, err)
}

// readChunks gives take the chunks of an exported or a packed file.
func readChunks(file *bufio.Reader, take func(chunk []byte) error) error {
	start, _ := file.Peek(len(packfile.Magic)) // a failure comes again at the next read
	if string(start) != packfile.Magic {
		err := exportfile.Read(file, take)
		if errors.Is(err, exportfile.ErrNotExported) {
			return errors.New("not a file from winnow export or winnow pack (winnow load adds the lines of a text file)")
		}
		return err
	}
	content, err := io.ReadAll(file)
	if err != nil {
		return err
	}
	packed, err := static.FromBytes(content, slab.NewPool(0))
	if err != nil {
		return err
	}
	for chunk := range dump.Chunks(packed) {
		if err := take(chunk); err != nil {
			return err
		}
	}
	return nil
}

// send moves the key's deadline in the same write as the chunk, so that a run that is killed leaves no key without one.
func (a arrival) send(ctx context.Context, chunk []byte) error {
	pipeline := a.client.Pipeline()
	pipeline.Do(ctx, "LOADCHUNK", a.temporary, 0, chunk)
	pipeline.PExpire(ctx, a.temporary, temporaryLife)
	_, err := pipeline.Exec(ctx)
	return err
}

func (a arrival) rename(ctx context.Context) error {
	transaction := a.client.TxPipeline()
	transaction.Persist(ctx, a.temporary)
	var unlessTaken *redis.BoolCmd
	if a.Replace {
		transaction.Rename(ctx, a.temporary, a.Key)
	} else {
		unlessTaken = transaction.RenameNX(ctx, a.temporary, a.Key)
	}
	if _, err := transaction.Exec(ctx); err != nil {
		return fmt.Errorf("the new %q was not seen to take its name: %w", a.Key, a.Server.Explain(err))
	}
	if unlessTaken != nil && !unlessTaken.Val() {
		return a.errTaken()
	}
	return nil
}

// discard deletes the temporary key if it is still there. If that fails, the key's deadline removes it.
func (a arrival) discard(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_ = a.client.Del(ctx, a.temporary).Err()
}
