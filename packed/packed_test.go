package packed_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"winnow/packed"
)

// The fixture is a file of the format's version 1, which every later release must read. It has
// three shards of 10 bits, and holds item(0) to item(599), whose lengths reach every part of the hash.
const (
	fixture      = "testdata/version1.pack"
	fixtureItems = 600
)

func item(i int) string { return fmt.Sprintf("%d:%s", i, strings.Repeat("é", i%50)) }

func fixtureBytes(t testing.TB) []byte {
	data, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func open(t testing.TB, path string) *packed.Filter {
	f, err := packed.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func fileOf(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "copy.pack")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func Example() {
	f, err := packed.Open("testdata/version1.pack")
	if err != nil {
		log.Fatal(err)
	}
	defer f.Close()
	fmt.Println(f.MayContainString("1:é"), f.MayContainString("stranger"))
	fmt.Printf("%d items, error rate %.3f\n", f.Items(), f.ErrorRate())
	// Output:
	// true false
	// 600 items, error rate 0.001
}

func TestVersion1AnswersAsItDidFromManyGoroutines(t *testing.T) {
	unaligned := append([]byte{0}, fixtureBytes(t)...)[1:]
	fromBytes, err := packed.FromBytes(unaligned)
	if err != nil {
		t.Fatal(err)
	}
	falsePositives := []int{2580, 2891, 3134, 3316, 3885, 4378, 4402, 4543}
	var askers sync.WaitGroup
	for _, f := range slices.Repeat([]*packed.Filter{open(t, fixture), fromBytes}, 3) {
		askers.Go(func() {
			for i := range 5000 {
				want := i < fixtureItems || slices.Contains(falsePositives, i)
				if f.MayContainString(item(i)) != want || f.MayContain([]byte(item(i))) != want {
					t.Errorf("item %d is not answered %v", i, want)
				}
			}
		})
	}
	askers.Wait()
}

func TestALookupAllocatesNothing(t *testing.T) {
	f, long := open(t, fixture), item(49)
	allocations := testing.AllocsPerRun(100, func() {
		onStack := [3]byte{'0', ':'}
		if !f.MayContain(onStack[:2]) || !f.MayContainString(long) {
			t.Error("an item is not found")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestEveryCutAndEveryChangedBitIsRefused(t *testing.T) {
	data := fixtureBytes(t)
	for n := range data {
		if _, err := packed.FromBytes(data[:n]); !errors.Is(err, packed.ErrDamaged) || !strings.Contains(err.Error(), "cut short") {
			t.Fatalf("the first %d bytes gave %v", n, err)
		}
	}
	for bit := range 8 * len(data) {
		want := packed.ErrDamaged
		switch at := bit / 8; {
		case at < 8:
			want = packed.ErrNotPacked
		case at < 12:
			want = packed.ErrVersion
		}
		changed := bytes.Clone(data)
		changed[bit/8] ^= 1 << (bit % 8)
		if _, err := packed.FromBytes(changed); !errors.Is(err, want) {
			t.Fatalf("changing bit %d gave %v, want %v", bit, err, want)
		}
	}
}

func TestOpenNamesTheFileAndTheCause(t *testing.T) {
	for path, want := range map[string]error{
		"testdata/absent":                            fs.ErrNotExist,
		fileOf(t, nil):                               packed.ErrDamaged,
		fileOf(t, []byte("a list\n")):                packed.ErrNotPacked,
		fileOf(t, slices.Repeat(fixtureBytes(t), 2)): packed.ErrDamaged,
	} {
		if f, err := packed.Open(path); f != nil || !errors.Is(err, want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%s gave %v, want %v", path, err, want)
		}
	}
}

func TestAClosedFilterGivesNoAnswer(t *testing.T) {
	f := open(t, fixture)
	if err := errors.Join(f.Close(), f.Close()); err != nil {
		t.Fatal(err)
	}
	defer func() {
		if cause := recover(); cause != "packed: the filter is not open" {
			t.Errorf("got the panic %v", cause)
		}
	}()
	f.MayContainString(item(0))
}

func TestAFileIsMappedUntilItsFilterIsClosedOrDropped(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux lists a process's mappings")
	}
	path := fileOf(t, fixtureBytes(t))
	mappings := func() int {
		list, _ := os.ReadFile("/proc/self/maps")
		return bytes.Count(list, []byte(path))
	}
	closed, dropped := open(t, path), open(t, path)
	if err := closed.Close(); err != nil || mappings() != 1 {
		t.Fatalf("after Close: %v, and %d mappings", err, mappings())
	}
	runtime.KeepAlive(dropped)
	for deadline := time.Now().Add(time.Minute); mappings() > 0; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatal("the file stays mapped")
		}
	}
}

func TestThePackageDoesNotPullInTheServer(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{end}}", ".").Output()
	got := strings.Fields(string(out))
	slices.Sort(got)
	want := []string{"github.com/cespare/xxhash/v2", "winnow/internal/packfile", "winnow/internal/wire", "winnow/packed"}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("it imports %v (%v), want %v", got, err, want)
	}
}

// The checksum is made to match, so that the fuzzer gets past it.
func FuzzFromBytes(f *testing.F) {
	data := fixtureBytes(f)
	f.Add(data[:len(data)-8], "0:")
	f.Add(slices.Concat(data[:16], make([]byte, 8), data[24:32], make([]byte, 8)), "")
	f.Fuzz(func(t *testing.T, covered []byte, item string) {
		file := binary.LittleEndian.AppendUint64(bytes.Clone(covered), uint64(crc32.ChecksumIEEE(covered)))
		filter, err := packed.FromBytes(file)
		if err != nil {
			if !errors.Is(err, packed.ErrDamaged) && !errors.Is(err, packed.ErrVersion) && !errors.Is(err, packed.ErrNotPacked) {
				t.Errorf("an error of no known cause: %v", err)
			}
			return
		}
		for i := range 50 {
			if filter.MayContainString(fmt.Sprint(item, i)) && filter.Items() == 0 {
				t.Error("an empty filter holds an item")
			}
		}
	})
}

func BenchmarkMayContain(b *testing.B) {
	f, member := open(b, fixture), []byte(item(7))
	for b.Loop() {
		f.MayContain(member)
	}
}
